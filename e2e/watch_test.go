//go:build linux

package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"
	"time"
)

// The bounds on the time are tested in virtual time, in internal/node/watch.
func TestWatchAnotherMachine(t *testing.T) {
	a := founder(t)
	b := a.add("b", "reader")
	must(t, os.Mkdir(a.path("inbox"), 0o755))
	if _, stderr, status := b.run("watch", b.path("absent")); status != 1 || !strings.Contains(stderr, b.path("absent")) {
		t.Fatalf("watching what isn't there exits %d with %q", status, stderr)
	}
	// watch returns a function that waits for the next line with some text in it, on stdout or stderr.
	watch := func(args ...string) (until func(string) string, wait func() error) {
		cmd := b.command(append([]string{"watch"}, args...)...)
		out, in, err := os.Pipe()
		must(t, err)
		cmd.Stdout, cmd.Stderr = in, in
		must(t, cmd.Start())
		t.Cleanup(func() { _, _, _ = cmd.Process.Kill(), cmd.Wait(), out.Close() })
		must(t, in.Close())
		lines := bufio.NewReader(out)
		until = func(text string) (line string) {
			t.Helper()
			must(t, out.SetReadDeadline(time.Now().Add(patience)))
			for !strings.Contains(line, text) {
				if line, err = lines.ReadString('\n'); err != nil {
					t.Fatalf("no line has %q: %v", text, err)
				}
			}
			return line
		}
		until("Watching")
		return until, func() error {
			_, _ = io.Copy(io.Discard, lines)
			return cmd.Wait()
		}
	}
	text, wait := watch()
	objects, _ := watch(b.path("inbox"), "--json")

	a.write("inbox/scan", "text")
	text("create      a  " + b.path("inbox/scan"))
	const odd = "inbox/caf\xe9\n"
	must(t, os.Rename(a.path("inbox/scan"), a.path(odd)))
	text("rename      a  " + b.path("inbox/scan") + " -> " + b.path(`inbox/caf\xe9\n`))
	var got struct {
		Type, Writer, From string
		VolumeFrom         string `json:"volume_from"`
		PathBytes          []byte `json:"path_bytes"`
		Time               time.Time
	}
	must(t, json.Unmarshal([]byte(objects(`"event":"rename"`)), &got))
	if got.Type != "file" || got.Writer != "a" || got.From != b.path("inbox/scan") || got.VolumeFrom != "inbox/scan" || string(got.PathBytes) != b.path(odd) || got.Time.IsZero() {
		t.Fatalf("the rename is %+v", got)
	}
	b.has(odd, "text")
	b.stop()
	if text("stop"); wait() == nil {
		t.Fatal("watch exits 0 though its node has stopped")
	}
}
