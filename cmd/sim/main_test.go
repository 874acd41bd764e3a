package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func typeIn(args ...string) (stdout, stderr string, status int) {
	var out, errOut strings.Builder
	root := rootCommand()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&errOut)
	status = execute(root)
	return out.String(), errOut.String(), status
}

func TestRunReportsWhatItsFlagsAskFor(t *testing.T) {
	seconds := func(args ...string) float64 {
		out, errOut, status := typeIn(append([]string{"run", "--json", "--nodes", "3", "--leases=false"}, args...)...)
		var report struct {
			Seconds  float64 `json:"total_seconds"`
			Messages int     `json:"messages"`
			Phases   []any   `json:"phases"`
		}
		if err := json.Unmarshal([]byte(out), &report); err != nil || status != 0 || report.Messages == 0 || len(report.Phases) != 5 {
			t.Fatalf("%v: status %d, %v\n%s%s", args, status, err, out, errOut)
		}
		return report.Seconds
	}
	matrix := []string{"--paper", "--topology", "../../sim/topology/testdata/continents.csv"}
	if ratio := seconds(matrix...) / seconds(append(matrix, "--round-trip")...); ratio < 1.9 || ratio > 2.1 {
		t.Errorf("twice the delay takes %v times as long", ratio)
	}
	if lan, wan := seconds("--grow", "--topology", "clusters", "--clusters", "1"), seconds("--topology", "clusters"); lan*10 > wan {
		t.Errorf("one LAN takes %v s, and three take %v s", lan, wan)
	}
}

func TestMistakesGetOneLineAndTheirStatus(t *testing.T) {
	ragged := filepath.Join(t.TempDir(), "ragged.csv")
	if err := os.WriteFile(ragged, []byte("0,1,2\n1,0\n2,1,0\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args   []string
		status int
		says   string
	}{
		{[]string{"run", "--nodes", "0"}, exitUsage, "from 1 to"},
		{[]string{"run", "--delay", "50"}, exitUsage, "with its unit"},
		{[]string{"run", "--stale", "10"}, exitUsage, "0.1 or 10%"},
		{[]string{"run", "--stale", "NaN"}, exitUsage, "0.1 or 10%"},
		{[]string{"run", "--bandwidth", "100M"}, exitUsage, "100Mbit"},
		{[]string{"run", "--paper", "--placement", "table"}, exitUsage, "routed"},
		{[]string{"run", "--topology", "torus"}, exitUsage, "sphere"},
		{[]string{"run", "--clusters", "2"}, exitUsage, "--topology clusters"},
		{[]string{"run", "--topology", ragged}, exitFailure, "line 2"},
		{[]string{"paper", "--only", "fig9"}, exitUsage, "fig4"},
		{[]string{"paper", "--out", ragged}, exitFailure, "--out"},
		{[]string{"stroll"}, exitUsage, "unknown command"},
		{[]string{"walk", "--delay", "0s"}, exitUsage, "--delay"},
	} {
		out, errOut, status := typeIn(c.args...)
		if status != c.status || out != "" || strings.Count(errOut, "\n") != 1 || !strings.Contains(errOut, c.says) {
			t.Errorf("%v: status %d, with %q and %q", c.args, status, out, errOut)
		}
	}
}

func TestPaperSavesItsFigures(t *testing.T) {
	dir := t.TempDir()
	out, errOut, status := typeIn("paper", "--quick", "--only", "fig7", "--out", dir)
	if status != 0 || !strings.Contains(out, "123.1") || !strings.Contains(out, "paper's way") {
		t.Fatalf("status %d\n%s%s", status, out, errOut)
	}
	for name, want := range map[string]string{"fig7.svg": "model of NFS", "fig7.md": "(fig7.svg)"} {
		if text, err := os.ReadFile(filepath.Join(dir, name)); !strings.Contains(string(text), want) {
			t.Errorf("%s lacks %q (%v)", name, want, err)
		}
	}
}
