//go:build linux

package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestExportWritesTheVolumeOutOfStoppedHomes(t *testing.T) {
	a := founder(t)
	b, s := a.add("b", "writer"), a.add("s", "storage")
	tree := plant(t, a.path("tree"), 1)
	a.write("both", "first")
	a.write("deleted", "first")
	a.sync()
	key, out := a.home+"/recovery.key", &machine{t: t, name: "export"}
	export := func(status int, says string, homes ...string) {
		t.Helper()
		out.dir = filepath.Join(t.TempDir(), "out")
		if stdout, stderr, got := a.run(append([]string{"export", key, out.dir}, homes...)...); got != status || !strings.Contains(stdout+stderr, says) {
			t.Fatalf("exit %d, want %d and %q:\n%s%s", got, status, says, stdout, stderr)
		}
	}
	export(1, "stop it first", s.home)
	s.stop()
	before := survey(t, s.home)
	export(0, "Exported", s.home)
	if out.hasTree("tree", tree); !maps.Equal(before, survey(t, s.home)) {
		t.Error("the home has changed")
	}
	if _, stderr, status := a.run("export", key, out.dir, s.home); status != 1 || !strings.Contains(stderr, "isn't empty") {
		t.Errorf("a second export gave %d: %s", status, stderr)
	}

	// What two machines did apart is only in their journals.
	a.ok("pause")
	b.ok("pause")
	for _, m := range []*machine{a, b} {
		m.write("both", m.name)
		must(t, os.Mkdir(m.path("dir"), 0o755))
		m.write("dir/"+m.name, random(1, 100_000))
	}
	must(t, os.Remove(a.path("deleted")))
	b.write("deleted", "edited")
	must(t, os.Symlink(t.TempDir(), a.path("clash")))
	must(t, os.Mkdir(b.path("clash"), 0o755))
	b.write("clash/inside", "text")
	a.kill()
	b.kill()
	export(0, "Exported", s.home, a.home, b.home)
	for name, content := range map[string]string{"both": "b", "deleted": "edited", "dir/a": random(1, 100_000), "dir/b": random(1, 100_000), "clash/inside": "text"} {
		out.has(name, content)
	}
	copies, _ := filepath.Glob(out.path("*.conflict-a-*"))
	if all, _ := os.ReadDir(out.dir); len(copies) != 2 || len(all) != 7 {
		t.Fatalf("the top has %v", all)
	}
	out.has(filepath.Base(copies[0]), "a")

	s.flipEvery(1<<20, "packs/*.pack")
	s.flipEvery(100, "index/MANIFEST-*")
	export(1, "Missing: tree/a/b/size-5242897: some of its data", s.home)
	if _, err := os.Stat(out.path("tree/a/b/size-5242897")); err == nil {
		t.Error("a damaged file has its name")
	}
	export(0, "Exported", s.home, b.home)
	out.hasTree("tree", tree)

	other := newMachine(t, "other")
	other.ok("init")
	export(1, "another volume", other.home)
}
