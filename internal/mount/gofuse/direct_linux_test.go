package gofuse

import (
	"bytes"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// filling returns a mount's new file, opened so that its writes pass by the page cache.
func filling(t *testing.T) (w *os.File, one, two string) {
	p, one, two := twoMounts(t, "")
	if !p.adapter.mapsDirect {
		t.Skip("the kernel is older than Linux 6.6")
	}
	w = open(t, one+"/f", os.O_WRONLY)
	if !p.adapter.files.find(p.adapter.files.last).direct {
		t.Fatal("an empty file is written through the page cache")
	}
	return w, one, two
}

func TestAReaderFollowsAFileThatIsBeingFilled(t *testing.T) {
	w, one, two := filling(t)
	r := open(t, one+"/f", os.O_RDONLY)
	must(w.WriteString("first"))
	wantRead(t, r, "first")
	must(w.WriteAt([]byte("F"), 0))
	wantRead(t, r, "First")
	must(w.WriteString(" and more"))
	must(r.ReadAt(make([]byte, 14), 0)) // the kernel doesn't ask for the size
	ok(t, w.Close())
	ok(t, os.WriteFile(two+"/f", []byte("the same size!"), 0))
	must(r.Stat())
	wantRead(t, r, "the same size!")
}

func TestAMapUndoesNoWriteToItsPage(t *testing.T) {
	const size = 1000
	w, one, two := filling(t)
	ok(t, w.Truncate(size))
	mapped := open(t, one+"/f", os.O_RDWR)
	memory := must(unix.Mmap(int(mapped.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	var done atomic.Bool
	var poking sync.WaitGroup
	poking.Go(func() {
		for last := false; !last; poke(t, memory, "x") {
			last = done.Load()
		}
	})
	for at := int64(1); at < size; at++ {
		_, err := w.WriteAt([]byte("x"), at)
		wantErr(t, "a write", err, nil)
	}
	done.Store(true)
	poking.Wait()
	ok(t, unix.Munmap(memory))
	ok(t, mapped.Sync())
	if lost := size - bytes.Count(must(os.ReadFile(two+"/f")), []byte("x")); lost > 0 {
		t.Errorf("%d of %d writes are lost", lost, size)
	}
}

func TestPagesThatCoverADirectWriteAreStoredAgainWithIt(t *testing.T) {
	var d directWrites
	var stored string
	store := func(pages []byte) error { stored = string(pages); return nil }
	d.begin([]byte("over"), 10)()
	defer d.begin([]byte("before"), 0)()
	defer d.begin([]byte("head"), 8)()
	defer d.begin([]byte("tail"), 16)()
	if ok(t, d.writeBack([]byte("........"), 10, store)); stored != "ad....ta" {
		t.Errorf("the file has %q", stored)
	}
}
