//go:build linux

package e2e

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

func (m *machine) metricsURL() string {
	m.t.Helper()
	var s struct{ Metrics string }
	must(m.t, json.Unmarshal([]byte(m.ok("status", "--json")), &s))
	return s.Metrics
}

// measures waits until each series, given by a pattern, has at least a value. A wanted 0 is exact.
func (m *machine) measures(least map[string]float64) (text string) {
	m.t.Helper()
	address := m.metricsURL()
	eventually(m.t, func() error {
		_, _, text = fetch(m.t, address, "")
		for series, want := range least {
			found := regexp.MustCompile(`(?m)^p2pfs_` + series + ` (\S+)$`).FindStringSubmatch(text)
			if found == nil {
				return fmt.Errorf("%s has no %s", m.name, series)
			}
			if got, err := strconv.ParseFloat(found[1], 64); err != nil || got < want || want == 0 && got != 0 {
				return fmt.Errorf("%s has %s, want %v", m.name, found[0], want)
			}
		}
		return nil
	})
	return text
}

func TestMetrics(t *testing.T) {
	a := founder(t, "--metrics", "127.0.0.1:0")
	b := newMachine(t, "b").mount("--metrics", "0", "--store-size", "0", "--join", strings.TrimSpace(a.ok("invite")))
	content := random(1, 2<<20)
	a.write("private-name", content)
	b.has("private-name", content)
	a.write("private-name", "again")
	text := b.measures(map[string]float64{
		`operation_duration_seconds_count{op="read"}`: 1, `operation_failures_total{op="read"}`: 0,
		`peer_request_duration_seconds_count{op="fetch"}`: 1, `lease_recalls_total`: 1,
		`cache_hits_total{cache="inode"}`: 1, `cache_misses_total{cache="inode"}`: 1,
		`cache_hits_total{cache="chunk"}`: 1, `cache_misses_total{cache="chunk"}`: 2,
		`read_bytes_total{source="replicas"}`: 2 << 20, `received_bytes_total`: 2 << 20,
		`data_ratio{copies="1"}`: 1, `degraded`: 0, `journal_inodes`: 0, `member_online{member="\w+",name="a"}`: 1,
	})
	a.measures(map[string]float64{
		`operation_duration_seconds_count{op="write"}`: 2, `peer_answer_duration_seconds_count{op="fetch"}`: 1, `served_bytes_total{as="replica"}`: 2 << 20,
	})
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus objects: %v, %v", problems, err)
	}
	if strings.Contains(text, "private-name") || strings.Contains(text, `op="other"`) {
		t.Errorf("a label has a file's name, or a request has no name:\n%s", text)
	}
	manual, err := os.ReadFile("../docs/monitoring.md")
	must(t, err)
	for _, name := range regexp.MustCompile(`(?m)^# TYPE p2pfs_(\w+)`).FindAllStringSubmatch(text, -1) {
		if !strings.Contains(string(manual), "`"+name[1]+"`") {
			t.Errorf("the manual lacks %s", name[1])
		}
	}

	b.ok("pause")
	b.write("waiting", content)
	b.measures(map[string]float64{`journal_inodes`: 1, `journal_bytes`: 2 << 20, `safe_to_switch_off`: 0, `member_online{member="\w+",name="a"}`: 0})

	b.stop()
	taken := strings.TrimSuffix(strings.TrimPrefix(a.metricsURL(), "http://"), "/metrics")
	b.fails("--metrics off", "serve", loopback, "--metrics", taken)
	if _, stderr, status := b.run("serve", loopback, "--metrics", "127.0.0.1:http"); status != 2 {
		t.Errorf("with no port: exit %d, %s", status, stderr)
	}
	if !strings.HasPrefix(b.mount().metricsURL(), "http://127.0.0.1:") {
		t.Errorf("a restart has the metrics at %q", b.metricsURL())
	}
	for _, flags := range [][]string{{"--metrics", "off"}, nil} {
		if b.stop(); b.mount(flags...).metricsURL() != "" {
			t.Errorf("with %v the metrics are at %s", flags, b.metricsURL())
		}
	}
}

func TestLogsAreStructuredAndHoldNoSecrets(t *testing.T) {
	needFUSE(t)
	t.Setenv("P2PFS_DEBUG", "1")
	a, b, late := newMachine(t, "a").mount(), newMachine(t, "b"), newMachine(t, "late")
	page, ticket := a.pageURL(), strings.TrimSpace(a.ok("invite"))
	_, _, unused := fetch(t, page+"api/invite", `{"role":"writer","expires":"1h"}`)
	fetch(t, page+"api/list", "malformed")
	fetch(t, page+"missing", "", "Host", "other.example")
	b.name = "b\nlevel=ERROR"
	b.mount("--join", ticket).sync()
	late.fails("ticket", "serve", loopback, "--join", ticket)
	a.ok("remove", b.name, "--force")
	b.kill()
	a.stop()

	secrets := []string{strings.Split(page, "/")[3]}
	for _, whole := range []string{ticket, strings.Trim(unused, "\"\n")} {
		for i := 0; i+24 <= len(whole); i += 12 {
			secrets = append(secrets, whole[i:i+24])
		}
	}
	for _, file := range []string{a.home + "/identity", a.home + "/recovery.key", b.home + "/identity"} {
		text, err := os.ReadFile(file)
		must(t, err)
		seed, err := hex.DecodeString(strings.Split(string(text), "-")[3])
		must(t, err)
		secrets = append(secrets, hex.EncodeToString(seed[:8]), strings.Trim(fmt.Sprintf("%d", seed[:8]), "[]"), strings.Trim(strconv.Quote(string(seed)), `"`))
	}
	record := regexp.MustCompile(`^time=\S+ level=[A-Z]+( [\w.]+=("([^"\\]|\\.)*"|[^\s"]+))+\n$`)
	for _, m := range []*machine{a, b, late} {
		log, err := os.ReadFile(m.home + "/log")
		if must(t, err); len(log) == 0 {
			t.Errorf("%q logged nothing", m.name)
		}
		for line := range strings.Lines(string(log)) {
			if !record.MatchString(line) {
				t.Errorf("%q logged %q", m.name, line)
			}
		}
		for _, secret := range secrets {
			if strings.Contains(string(log)+m.said(), secret) {
				t.Errorf("%q gave away %q", m.name, secret)
			}
		}
	}
}
