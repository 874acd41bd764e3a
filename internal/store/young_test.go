package store

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"lukechampine.com/blake3"
)

// keptYoung holds the sweeper back until the result is called.
func keptYoung(d *disk) (release func()) {
	d.youngLimit = youngLimit
	d.sweeping.Lock()
	return d.sweeping.Unlock
}

func TestSmallBlobsWaitForNoPackUpToALimit(t *testing.T) {
	var touched atomic.Bool
	fs := vfs.NewMem()
	d := openFake(t, fs, func(op errorfs.Op) error {
		touched.CompareAndSwap(false, strings.HasSuffix(op.Path, ".pack"))
		return nil
	})
	release := keptYoung(d)
	const fit = youngLimit / youngBatch
	for n := range fit + 1 {
		ok(t, d.Apply(putBlob(n, youngBatch)))
		if touched.Load() != (n == fit) || !hasBlob(t, d, n, youngBatch) {
			t.Errorf("blob %d: a pack was used: %v", n, touched.Load())
		}
	}
	ok(t, d.Apply(deleteBlob(0, youngBatch)))
	release()
	ok(t, d.sweep())
	if held := packBytes(fs); held != fit*youngBatch || d.young.Load() != 0 || hasBlob(t, d, 0, youngBatch) {
		t.Errorf("packs hold %d bytes and the index %d", held, d.young.Load())
	}
}

func TestABlobReadsWhileItMoves(t *testing.T) {
	d := openFake(t, vfs.NewMem(), noFault)
	d.youngLimit = youngLimit
	for n := range 200 {
		ok(t, d.Apply(putBlob(n, 100)))
		moved := make(chan error, 1)
		go func() { moved <- d.age() }()
		for len(moved) == 0 {
			if !hasBlob(t, d, n, 100) {
				t.Fatalf("blob %d was missing", n)
			}
		}
		ok(t, <-moved)
	}
}

func TestYoungBlobsAreSalvaged(t *testing.T) {
	live, dir := t.TempDir(), t.TempDir()
	d := openDir(t, live).(*disk)
	defer keptYoung(d)()
	data := []byte("young")
	id := blake3.Sum256(data)
	ok(t, d.Apply(batch(func(b *Batch) { b.PutBlob(id, data) })))
	ok(t, d.Sync())
	ok(t, os.CopyFS(filepath.Join(dir, "index"), os.DirFS(d.indexDir())))
	ok(t, os.WriteFile(filepath.Join(dir, "index", damagedFile), []byte("a test"), 0o600))
	s := openDir(t, dir)
	if string(must(s.Blob(id))) != "young" || must(s.Get(Found.Key(id[:]))) == nil || must(s.Get(Salvaged.Key())) == nil {
		t.Error("the blob wasn't salvaged")
	}
}
