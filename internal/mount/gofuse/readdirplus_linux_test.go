package gofuse

import (
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"testing"
)

func TestAListingLooksFilesUpOnceItsProgramDoes(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const files = 20
	p, one, two := twoMounts(t, "")
	name := func(top string, i int) string { return fmt.Sprintf("%s/listed/%02d", top, i) }
	ok(t, os.Mkdir(two+"/listed", 0o700))
	for i := range files {
		ok(t, os.WriteFile(name(two, i), []byte("old"), 0o600))
	}
	// list returns how many inodes a listing has added to the kernel's.
	list := func(dir string) int {
		d, table := open(t, dir, os.O_RDONLY), p.adapter.inodes
		last := func() uint64 {
			table.mu.Lock()
			defer table.mu.Unlock()
			return table.last
		}
		before := last()
		restOf(d)
		return int(last() - before)
	}
	if added := list(one + "/listed"); added != 0 {
		t.Errorf("a plain listing has looked up %d files", added)
	}
	list(one)
	must(os.Stat(one + "/f"))
	if list(one+"/listed") == 0 { // the kernel has this listing in its cache
		t.Fatal("the listing has looked up no file")
	}

	ok(t, os.WriteFile(name(two, 0), []byte("longer"), 0))
	if size := must(os.Stat(name(one, 0))).Size(); size != 6 {
		t.Errorf("a file that has grown has %d bytes", size)
	}
	ok(t, os.Rename(name(two, 1), name(two, files)))
	_, err := os.Stat(name(one, 1))
	wantErr(t, "a name that has gone", err, fs.ErrNotExist)
	wantFile(t, name(one, 2), "old")
}
