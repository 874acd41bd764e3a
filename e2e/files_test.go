//go:build linux

package e2e

import (
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestOpenFilesOutliveTheirNames(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer")
	content := string(noiseBytes(6, 1<<20))
	for name, lose := range map[string]func(name string) error{
		"unlinked":           func(name string) error { return os.Remove(a.path(name)) },
		"unlinked-elsewhere": func(name string) error { return os.Remove(b.path(name)) },
		"renamed":            func(name string) error { return os.Rename(a.path(name), a.path("moved")) },
		"replaced": func(name string) error {
			a.write("other", "other")
			return os.Rename(a.path("other"), a.path(name))
		},
	} {
		a.write(name, content)
		f, err := os.OpenFile(a.path(name), os.O_RDWR, 0)
		must(t, err)
		must(t, lose(name))
		_, err = f.WriteAt([]byte("tail"), int64(len(content)))
		must(t, err)
		if got, err := io.ReadAll(f); err != nil || string(got) != content+"tail" {
			t.Errorf("%s: read %d bytes, %v", name, len(got), err)
		}
		must(t, f.Close())
	}
	b.has("moved", content+"tail")
	b.has("replaced", "other")
	if _, err := os.Lstat(b.path("unlinked")); !os.IsNotExist(err) {
		t.Errorf("an unlinked file came back: %v", err)
	}
}

func TestMmap(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer")
	want := noiseBytes(7, 300_000)
	a.write("file", string(want))
	f, err := os.OpenFile(b.path("file"), os.O_RDWR, 0)
	must(t, err)
	mapped, err := syscall.Mmap(int(f.Fd()), 0, len(want), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	must(t, err)
	must(t, f.Close())
	if string(mapped) != string(want) {
		t.Error("the mapping differs from the file")
	}
	copy(mapped, "synced while mapped")
	copy(want, "synced while mapped")
	b.sync()
	must(t, a.check("file", string(want)))
	copy(mapped[200_000:], "written after close")
	copy(want[200_000:], "written after close")
	must(t, syscall.Munmap(mapped))
	// The kernel releases a mapping's file in the background.
	eventually(t, func() error { return a.check("file", string(want)) })
}

func TestDfAndInodeNumbers(t *testing.T) {
	const room, used = 200 << 20, 8 << 20
	a := founder(t, "--store-size", "200MiB")
	df := func() (total, free int64) {
		var fs syscall.Statfs_t
		must(t, syscall.Statfs(a.dir, &fs))
		return int64(fs.Blocks) * fs.Frsize, int64(fs.Bavail) * fs.Frsize
	}
	total, before := df()
	a.write("file", string(noiseBytes(8, used)))
	if _, stderr, status := a.run("sync"); status != 0 || !strings.Contains(stderr, "only one copy") {
		t.Errorf("sync of a lone node: exit %d\n%s", status, stderr)
	}
	if _, after := df(); total < room*9/10 || total > room || before-after < used*9/10 || before-after > 2*used {
		t.Errorf("total %d; free %d, then %d", total, before, after)
	}

	inode := func(m *machine, name string) uint64 {
		var stat syscall.Stat_t
		must(t, syscall.Stat(m.path(name), &stat))
		return stat.Ino
	}
	first := inode(a, "file")
	must(t, os.Rename(a.path("file"), a.path("moved")))
	a.stop()
	b := a.mount().add("b", "writer")
	if inode(a, "moved") != first || inode(b, "moved") != first {
		t.Error("the inode number changed")
	}
}

func TestSignalsStopABusyMount(t *testing.T) {
	a := founder(t)
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		f, err := os.Create(a.path("open"))
		must(t, err)
		_, err = f.WriteString(sig.String())
		must(t, err)
		if _, stderr, status := a.run("unmount", a.dir); status != 1 || strings.Count(stderr, "\n") != 1 {
			t.Errorf("unmount while busy: exit %d\n%s", status, stderr)
		}
		if status := a.signal(sig); status != 0 || len(a.list()) != 0 {
			t.Fatalf("%v: exit %d, and the folder lists %q\n%s", sig, status, a.list(), a.said())
		}
		f.Close()
		a.mount().has("open", sig.String())
	}
}
