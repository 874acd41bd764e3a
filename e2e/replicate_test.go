//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestATreeOutlivesEachMachine(t *testing.T) {
	a := founder(t)
	b, c := a.add("b", "writer"), a.add("c", "admin")
	outlivesEach(t, a, b, c, plant(t, a.path("tree"), 1))
}

// outlivesEach checks a tree that a has just written: as it is, with each
// machine killed in turn, and after a restart without a, who invited the others.
func outlivesEach(t *testing.T, a, b, c *machine, tree manifest) {
	t.Helper()
	b.hasTree("tree", tree)
	all := []*machine{a, b, c}
	for i, victim := range all {
		writer, reader := all[(i+1)%3], all[(i+2)%3]
		victim.sync()
		victim.kill()
		reader.hasTree("tree", tree)
		writer.write("news", "without "+victim.name)
		reader.has("news", "without "+victim.name)
		victim.mount()
		victim.has("news", "without "+victim.name)
		writer.sees(3)
		reader.sees(3)
	}
	for _, m := range all {
		m.stop()
	}
	c.mount()
	b.mount()
	c.sees(2)
	b.hasTree("tree", tree)
	c.write("news", "after the restart")
	b.has("news", "after the restart")
}

func TestJoinersCopyWhatWasWrittenBefore(t *testing.T) {
	a := founder(t)
	reachesJoiners(t, a, plant(t, a.path("tree"), 2))
}

func reachesJoiners(t *testing.T, a *machine, tree manifest) {
	t.Helper()
	b := newMachine(t, "b").mount("--join", strings.TrimSpace(a.ok("invite")))
	b.hasTree("tree", tree) // while it may still be copying
	b.sync()
	c := a.add("c", "writer")
	a.sync()
	a.kill()
	c.hasTree("tree", tree)
}

func TestTwoMachinesWithOneOff(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer")
	a.write("notes.txt", "first")
	a.sync()
	b.stop()

	a.has("notes.txt", "first")
	a.write("notes.txt", "a's edit")
	a.write("from-a", "a")
	if s := a.status(); !s.Degraded || s.Safe || s.PendingWrites == 0 || !strings.Contains(a.ok("status"), "degraded") {
		t.Errorf("status with b off: %+v", s)
	}
	if _, stderr, status := a.run("sync", "--timeout", "1s"); status != 1 || !strings.Contains(stderr, "nowhere else") {
		t.Errorf("sync with b off: exit %d\n%s", status, stderr)
	}
	if _, stderr, status := a.run("stop"); status != 0 || !strings.Contains(stderr, "journal") {
		t.Errorf("stop with unsent writes: exit %d\n%s", status, stderr)
	}
	a.wait()

	b.mount()
	b.has("notes.txt", "first")
	b.write("notes.txt", "b's edit")
	b.write("from-b", "b")
	a.mount()
	a.sees(2)
	b.sees(2)
	a.sync()
	b.sync()
	want := regexp.MustCompile(`^from-a from-b (notes\.conflict-a-\d{8}-\d{6}\.txt|notes\.txt\.conflict-a-\S+) notes\.txt$`)
	for _, m := range []*machine{a, b} {
		found := want.FindStringSubmatch(strings.Join(m.list(), " "))
		if found == nil {
			t.Fatalf("%s lists %q", m.name, m.list())
		}
		m.has("notes.txt", "b's edit")
		m.has(found[1], "a's edit")
		m.has("from-a", "a")
		m.has("from-b", "b")
		eventually(t, func() error {
			if s := m.status(); s.Degraded || s.PendingWrites > 0 {
				return fmt.Errorf("%s: %+v", m.name, s)
			}
			return nil
		})
	}
}

func (m *machine) list() (names []string) {
	m.t.Helper()
	entries, err := os.ReadDir(m.dir)
	must(m.t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func TestClosedFilesSurviveAKill(t *testing.T) {
	for _, mode := range []string{"cto", "ryw"} {
		t.Run(mode, func(t *testing.T) {
			a := founder(t, "--consistency", mode)
			large := string(noiseBytes(3, 3<<20))
			must(t, os.Mkdir(a.path("dir"), 0o755))
			a.write("dir/large", large)
			a.write("small", "kept")
			a.kill()
			a.mount()
			a.has("dir/large", large)
			a.has("small", "kept")
		})
	}
}

func TestReadYourWrites(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer", "--consistency", "ryw")
	for i := range 10 {
		b.write("mine", fmt.Sprint(i))
		b.has("mine", fmt.Sprint(i))
	}
	eventually(t, func() error { return a.check("mine", "9") })
	a.write("mine", "theirs")
	eventually(t, func() error { return b.check("mine", "theirs") })
}

func TestOverQUICWithRoutedPlacement(t *testing.T) {
	needFUSE(t)
	t.Parallel()
	quic := []string{"--listen", "/ip4/127.0.0.1/udp/0/quic-v1"}
	a := newMachine(t, "a")
	a.ok("init", "--placement", "routed")
	b := a.mount(quic...).add("b", "writer", quic...)
	large := string(noiseBytes(4, 2<<20))
	a.write("large", large)
	b.has("large", large)
}

func TestAReaderOnlyReads(t *testing.T) {
	a := founder(t)
	a.write("file", "text")
	r := a.add("r", "reader")
	for what, err := range map[string]error{
		"write":  os.WriteFile(r.path("file"), nil, 0o644),
		"create": os.WriteFile(r.path("new"), nil, 0o644),
		"mkdir":  os.Mkdir(r.path("dir"), 0o755),
		"unlink": syscall.Unlink(r.path("file")),
		"chmod":  os.Chmod(r.path("file"), 0o600),
	} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("%s: %v, want EROFS", what, err)
		}
	}
	r.has("file", "text")
	if names := a.list(); !slices.Equal(names, []string{"file"}) {
		t.Errorf("the writer lists %q", names)
	}
}

func TestAStorageMemberHoldsNoPlainText(t *testing.T) {
	a := founder(t)
	s := a.add("s", "storage")
	large := noiseBytes(5, 2<<20) // can't be compressed, so it would lie on disk as it is
	secrets := []string{"Qx7-directory", "Zk4-file", "Jv9-content", "Wm2-target", "Hb6-attribute", string(large[1<<20:][:16])}
	must(t, os.Mkdir(a.path(secrets[0]), 0o755))
	a.write(secrets[0]+"/"+secrets[1], secrets[2])
	a.write("large", string(large))
	must(t, os.Symlink(secrets[3], a.path("link")))
	must(t, syscall.Setxattr(a.path("large"), "user.note", []byte(secrets[4]), 0))
	a.sync()
	s.stop()

	held := 0
	must(t, filepath.WalkDir(s.home, func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		held += len(data)
		for _, secret := range secrets {
			if bytes.Contains(data, []byte(secret)) {
				t.Errorf("%s holds %q", path, secret)
			}
		}
		return err
	}))
	if held < len(large) {
		t.Errorf("the home holds only %d bytes, so no replicas", held)
	}
}
