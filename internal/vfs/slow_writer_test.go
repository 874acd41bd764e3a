package vfs_test

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

// The numbers of some requests, from dht/internal/rpc/ops.go.
const (
	opGet    = 4
	opPut    = 5
	opRenew  = 13
	opRecall = 14
)

func asks(m *sim.Message, op byte) bool { return !m.Reply && m.Data[1] == op }

func answers(m *sim.Message, op byte) bool { return m.Reply && m.Request[1] == op }

func TestAClosedFileIsSeenWhileItsWriterIsOnlySlow(t *testing.T) {
	for name, hinder := range map[string]func(m *sim.Message, age time.Duration){
		"its renewals are answered late": func(m *sim.Message, _ time.Duration) {
			if m.To == 0 && answers(m, opRenew) {
				m.Delay = 4500 * time.Millisecond
			}
		},
		"its renewals wait behind its data": func(m *sim.Message, _ time.Duration) {
			m.Drop = m.From == 0 && asks(m, opRenew)
		},
		"recalls fail for a while": func(m *sim.Message, age time.Duration) {
			m.Drop = m.To == 0 && asks(m, opRecall) && age < 12*time.Second
		},
		"it stands still for 4.4 s": func(m *sim.Message, age time.Duration) {
			if m.From == 0 || m.To == 0 {
				m.Delay = max(4400*time.Millisecond-age, 0)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run(t, slowLinks(10_000), func(t *testing.T, w *sim.World, u []*user) {
				u[0].do("write f old")
				u[0].sync()
				content := noise(240_000)
				u[0].put("f", content)
				start := time.Now()
				w.Intercept(func(m *sim.Message) { hinder(m, time.Since(start)) })
				got, err := u[1].read("f")
				for tries := 0; errs.KindOf(err) == errs.Unreachable && tries < 3; tries++ {
					got, err = u[1].read("f")
				}
				if err != nil || got != content {
					t.Errorf("after %v it has %.10q, %v", time.Since(start), got, err)
				}
			})
		})
	}
}

// A reader that took the others to be down would answer from its own replica, which the file hasn't reached.
func TestAReaderThatStandsStillBrieflyMissesNoFile(t *testing.T) {
	t.Parallel()
	run(t, distant(3), func(_ *testing.T, _ *sim.World, u []*user) {
		for round := range 4 {
			time.Sleep(20*time.Second + 500*time.Millisecond) // each round meets the pings in another phase
			dir := fmt.Sprint(round)
			u[1].fails("a lookup", errs.NotExist, second(u[1].find(dir)))
			u[0].ok(u[0].mkdir(dir))
			go u[1].Freeze(4800 * time.Millisecond)
			time.Sleep(4500 * time.Millisecond)
			u[0].ok(u[0].write(dir+"/m", "closed"))
			u[1].has(dir+"/m", "closed")
			time.Sleep(time.Second)
		}
	})
}

func TestReplicasThatAreOnlySlowAreNotDoneWithout(t *testing.T) {
	t.Parallel()
	run(t, distant(3), func(t *testing.T, w *sim.World, u []*user) {
		u[0].sync()
		w.Partition(1)
		u[0].do("write f one")
		u[0].sync()
		// Pings pass, but nothing that would bring the reader up to date does.
		heal := w.Intercept(func(m *sim.Message) { m.Drop = m.From == 1 && !m.Reply && m.Data[1] >= opGet })
		w.Heal()
		time.Sleep(20 * time.Second)
		u[1].fails("a lookup", errs.Unreachable, second(u[1].find("f")))
		heal()
		u[1].has("f", "one")

		f, err := u[0].create("f", vfs.OpenFlags{Write: true})
		u[0].ok(err)
		u[0].ok(f.Write(u[0].ctx, []byte("two"), 0))
		heal = w.Intercept(func(m *sim.Message) { m.Drop = asks(m, opPut) })
		u[0].fails("fsync", errs.Unreachable, f.Sync(u[0].ctx))
		heal()
		u[0].close(f)
		u[1].has("f", "two")
	})
}

func TestTheWaitsOfOneWriteShareItsDeadline(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(t *testing.T, w *sim.World, u []*user) {
		u[1].ok(u[1].write("log", "x"))
		u[1].sync()
		log, err := u[0].create("log", vfs.OpenFlags{Write: true})
		u[0].ok(err)
		other, err := u[0].create("other", vfs.OpenFlags{Write: true})
		u[0].ok(err)
		data, id := []byte(noise(20<<20)), u[0].id("log")
		u[0].ok(log.Write(u[0].ctx, data[:4<<20], 0))
		u[0].ok(other.Write(u[0].ctx, data[4<<20:], 0))
		// The append waits for its lease, and then for room in a journal that has filled up meanwhile.
		stop := w.Intercept(func(m *sim.Message) {
			if m.Drop = len(m.Data) > 16<<10; m.From == 0 && bytes.Contains(m.Data, id[:]) {
				m.Delay = 4 * time.Second
			}
		})
		time.AfterFunc(time.Second, func() { _ = other.Write(u[0].ctx, data[:1], 0) })
		start := time.Now()
		u[0].fails("the append", errs.Unreachable, log.Write(u[0].ctx, data[:1], vfs.Append))
		if took := time.Since(start); took > 15*time.Second {
			t.Errorf("the append took %v", took)
		}
		stop()
	})
}
