package store

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

type holelessFiles struct{ osFiles }

func (holelessFiles) punch(vfs.File, int64, int64) error { return errors.ErrUnsupported }

func TestShrinkMovesBlobsWhereHolesCannotBePunched(t *testing.T) {
	const blobs, size, perPack = 41, 4 * holeUnit, 8
	d := must(open(holelessFiles{osFiles{vfs.Default}}, t.TempDir(), memTableSize, perPack*size))
	defer d.Close()
	for n := range blobs {
		ok(t, d.Apply(putBlob(n, size)))
	}
	for n := range blobs {
		if n%4 != 3 {
			ok(t, d.Apply(deleteBlob(n, size)))
		}
	}
	ok(t, d.Shrink(t.Context()))
	var total int64
	for _, n := range must(d.packs.list()) {
		total += must(d.fs.Stat(d.packs.path(n))).Size()
	}
	for n := range blobs {
		if hasBlob(t, d, n, size) != (n%4 == 3) || total > (blobs/4+1)*size {
			t.Fatalf("blob %d is wrong, or the packs have %d bytes", n, total)
		}
	}

	// A blob that is deleted while it is being moved stays deleted.
	id, data := blob(3, size)
	move := &Batch{moves: map[BlobID]extent{id: must(d.locate(id))}}
	move.DeleteBlob(id)
	move.PutBlob(id, data)
	if ok(t, errors.Join(d.Apply(deleteBlob(3, size)), d.Apply(move))); hasBlob(t, d, 3, size) {
		t.Error("the move brought it back")
	}
}
