//go:build linux && long

package e2e

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// filesVar sets the larger of the two volumes, which has 100,000 files otherwise.
const filesVar = "P2PFS_E2E_FILES"

// chores is the work whose cost must grow no faster than the data. Each runs on
// nodes that have just started, and returns with all of them running.
var chores = []struct {
	name string
	do   func(all []*machine)
}{
	{"start-up", nil},
	{"repair", func(all []*machine) {
		lost := all[len(all)-1]
		lost.kill()
		must(lost.t, os.RemoveAll(lost.home+"/store"))
		lost.mount().sync()
	}},
	{"check", func(all []*machine) { all[0].ok("check") }},
	{"gc", func(all []*machine) { all[0].ok("gc") }},
}

// cost is CPU time in all nodes together, and the most memory in any.
type cost struct {
	cpu      time.Duration
	resident int64
}

func procNumber(t *testing.T, pid int, file string, pick func(text string) string) int64 {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	must(t, err)
	n, err := strconv.ParseInt(pick(string(text)), 10, 64)
	must(t, err)
	return n
}

func (m *machine) cpuTime() (sum time.Duration) {
	const tick, userTime, systemTime = 10 * time.Millisecond, 11, 12 // fields after the name
	for _, field := range []int{userTime, systemTime} {
		sum += tick * time.Duration(procNumber(m.t, m.process.Process.Pid, "stat", func(text string) string {
			return strings.Fields(text[strings.LastIndex(text, ")")+1:])[field]
		}))
	}
	return sum
}

// written counts what the process has written to sockets and files, so with TLS and all of libp2p's own.
func (m *machine) written() int64 {
	return procNumber(m.t, m.process.Process.Pid, "io", func(text string) string { return strings.Fields(text)[3] })
}

func costOf(t *testing.T, all []*machine, do func([]*machine)) (c cost) {
	for _, m := range all {
		m.stop()
	}
	for _, m := range all {
		m.mount()
	}
	all[0].sync()
	before := map[*os.Process]time.Duration{}
	if do != nil {
		for _, m := range all {
			before[m.process.Process] = m.cpuTime()
		}
		do(all)
	}
	for _, m := range all {
		c.cpu += m.cpuTime() - before[m.process.Process]
		c.resident = max(c.resident, peakResident(t, m.process.Process.Pid))
	}
	return c
}

// populate adds small files, a hundred to a directory. One in fifty has a block of its own.
func populate(m *machine, from, to int) {
	for i := from; i < to; i++ {
		dir, content := fmt.Sprintf("d%d/d%d", i/10_000, i/100), fmt.Sprintf("%0500d", i)
		if i%100 == 0 {
			must(m.t, os.MkdirAll(m.path(dir), 0o755))
		}
		if i%50 == 0 {
			content += string(noiseBytes(byte(i), 20_000))
		}
		m.write(fmt.Sprintf("%s/f%d", dir, i), content)
	}
	m.sync()
}

func expectIdle(t *testing.T, all []*machine, started time.Time) {
	// Two minutes after a start, each node makes its first mark.
	const calming, span = 150 * time.Second, time.Minute
	for _, m := range all {
		_, err := os.ReadDir(m.path("d0")) // so each has leases to renew
		must(t, err)
	}
	time.Sleep(max(time.Until(started.Add(calming)), 30*time.Second))
	cpu, written, was := make([]time.Duration, len(all)), make([]int64, len(all)), make([]status, len(all))
	for i, m := range all {
		was[i] = m.status()
		cpu[i], written[i] = m.cpuTime(), m.written()
	}
	time.Sleep(span)
	for i, m := range all {
		share, out := (m.cpuTime()-cpu[i]).Seconds()/span.Seconds(), float64(m.written()-written[i])/span.Seconds()
		now := m.status()
		messages := float64(now.SentBytes+now.ReceivedBytes-was[i].SentBytes-was[i].ReceivedBytes) / span.Seconds()
		t.Logf("idle: %s uses %.2f%% of a core; sends and receives %.0f B/s of messages; writes %.0f B/s", m.name, 100*share, messages, out)
		if share >= 0.01 || max(messages, out) >= 1024 {
			t.Errorf("%s isn't idle enough", m.name)
		}
	}
}

func TestLongScale(t *testing.T) {
	needFUSE(t)
	large, err := strconv.Atoi(cmp.Or(os.Getenv(filesVar), "100000"))
	must(t, err)
	all := []*machine{newMachine(t, "a").mount()}
	for _, name := range []string{"b", "c", "d", "e"} {
		all = append(all, all[0].add(name, "writer"))
	}
	populate(all[0], 0, large/10)
	var small []cost
	for _, chore := range chores {
		small = append(small, costOf(t, all, chore.do))
	}
	started := time.Now()
	populate(all[0], large/10, large)
	t.Logf("writing took %v", time.Since(started))
	expectIdle(t, all, started)
	for i, chore := range chores {
		was, is := small[i], costOf(t, all, chore.do)
		t.Logf("%s: %v and %d MiB at %d files; %v and %d MiB at %d", chore.name, was.cpu, was.resident>>20, large/10, is.cpu, is.resident>>20, large)
		if is.cpu > 10*was.cpu || is.resident > 10*was.resident {
			t.Errorf("%s grows faster than the data", chore.name)
		}
	}
}
