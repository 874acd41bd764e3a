package store

import (
	"errors"
	"io/fs"
	"path/filepath"
	"syscall"
	"testing"
)

func TestRealFilesArePrivateAndShrink(t *testing.T) {
	const size = 1 << 20
	dir := filepath.Join(t.TempDir(), "store")
	allocated := func() (total int64) {
		ok(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode() != 0o600 && info.Mode() != fs.ModeDir|0o700 {
				t.Errorf("%s has mode %v", path, info.Mode())
			}
			if err == nil && filepath.Ext(path) == ".pack" {
				total += info.Sys().(*syscall.Stat_t).Blocks * 512
			}
			return err
		}))
		return total
	}
	s := openDir(t, dir)
	for n := range 5 {
		ok(t, s.Apply(putBlob(n, size+1)))
	}
	ok(t, errors.Join(s.Apply(deleteBlob(1, size+1)), s.Apply(deleteBlob(2, size+1)), s.Apply(deleteBlob(4, size+1))))
	ok(t, errors.Join(s.(*disk).sweepPack(0), s.Close()))
	if got := allocated(); got > 2*size+size/8 {
		t.Errorf("two blobs of 1 MiB take %d bytes", got)
	}
	s = openDir(t, dir)
	if !hasBlob(t, s, 0, size+1) || !hasBlob(t, s, 3, size+1) {
		t.Error("a neighbour of a hole is missing")
	}
	ok(t, errors.Join(s.Apply(deleteBlob(0, size+1)), s.Apply(deleteBlob(3, size+1)), s.Close()))
	ok(t, openDir(t, dir).Close())
	if left := must(filepath.Glob(dir + "/packs/*")); len(left) > 0 {
		t.Errorf("%q is left", left)
	}
}
