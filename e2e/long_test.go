//go:build linux && long

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Run these with: go test -tags long -run Long -timeout 1h -v ./e2e

func init() { syncTimeout = "15m" }

// copyGoSource copies Go's own src into m, and returns what the original holds.
func copyGoSource(t *testing.T, m *machine) manifest {
	t.Helper()
	root, err := exec.Command("go", "env", "GOROOT").Output()
	must(t, err)
	src, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(string(root)), "src"))
	must(t, err)
	tree := survey(t, src)
	if len(tree) < 10_000 {
		t.Fatalf("%s has only %d names", src, len(tree))
	}
	if out, err := exec.Command("cp", "-a", "--no-preserve=ownership", src, m.path("tree")).CombinedOutput(); err != nil {
		t.Fatalf("cp: %v\n%.2000s", err, out)
	}
	// The original may share its files with names outside the tree.
	for name, e := range tree {
		e.Links = min(e.Links, 1)
		tree[name] = e
	}
	return tree
}

func TestLongGoSourceOutlivesEachMachine(t *testing.T) {
	needFUSE(t)
	a := newMachine(t, "a").mount()
	b, c := a.add("b", "writer"), a.add("c", "writer")
	outlivesEach(t, a, b, c, copyGoSource(t, a))
}

func TestLongGoSourceReachesJoiners(t *testing.T) {
	needFUSE(t)
	a := newMachine(t, "a").mount()
	reachesJoiners(t, a, copyGoSource(t, a))
}

func TestLongLargeFile(t *testing.T) {
	const size, maxResident = 2 << 30, 512 << 20
	needFUSE(t)
	a := newMachine(t, "a").mount()
	b, c := a.add("b", "writer"), a.add("c", "storage")
	all := []*machine{a, b, c}
	// grows checks each node's own count, and its disk too.
	grows := func(what string, least, most int64, change func()) {
		var stored, disk [3]int64
		for i, m := range all {
			stored[i], disk[i] = m.status().StoredBytes, diskUse(t, m.home+"/store/packs")
		}
		change()
		for _, m := range all {
			m.sync()
		}
		for i, m := range all {
			more, onDisk := m.status().StoredBytes-stored[i], diskUse(t, m.home+"/store/packs")-disk[i]
			t.Logf("%s: %s stores %d bytes more, %d on disk", what, m.name, more, onDisk)
			if more < least || max(more, onDisk) >= most {
				t.Errorf("%s: want from %d to under %d", what, least, most)
			}
		}
	}

	hash := sha256.New()
	grows("the file", size, size+size/10, func() {
		fill(t, a.path("large"), io.TeeReader(io.LimitReader(noise(9), size), hash))
	})
	original := fmt.Sprintf("%x", hash.Sum(nil))
	if digest(t, b.path("large")) != original {
		t.Fatal("the file differs on b")
	}
	grows("a second copy", 0, size/100, func() { fill(t, b.path("copy"), io.LimitReader(noise(9), size)) })
	if digest(t, a.path("copy")) != original {
		t.Fatal("the copy differs on a")
	}
	flip := func(m *machine) {
		f, err := os.OpenFile(m.path("large"), os.O_RDWR, 0)
		must(t, err)
		one := []byte{0}
		_, err = f.ReadAt(one, size/2+12345)
		must(t, err)
		_, err = f.WriteAt([]byte{^one[0]}, size/2+12345)
		must(t, err)
		must(t, f.Close())
	}
	grows("one changed byte", 1, 1<<20, func() { flip(a) })
	flip(b)
	if digest(t, a.path("large")) != original {
		t.Error("the byte that a flipped and b flipped back differs")
	}

	for _, m := range all {
		peak := peakResident(t, m.process.Process.Pid)
		t.Logf("%s: %d MiB resident at the peak", m.name, peak>>20)
		if peak >= maxResident {
			t.Errorf("%s passed %d MiB", m.name, maxResident>>20)
		}
	}
}

func fill(t *testing.T, path string, from io.Reader) {
	t.Helper()
	f, err := os.Create(path)
	must(t, err)
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, from, make([]byte, 1<<20))
	must(t, err)
	must(t, f.Close())
}

func diskUse(t *testing.T, dir string) (bytes int64) {
	t.Helper()
	must(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	}))
	return bytes
}

func peakResident(t *testing.T, pid int) int64 {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	_, line, _ := strings.Cut(string(text), "VmHWM:")
	var kib int64
	_, err = fmt.Sscan(line, &kib)
	must(t, err)
	return kib << 10
}

func TestLongHomesShrinkAfterGC(t *testing.T) { homesShrink(t, 1<<30) }
