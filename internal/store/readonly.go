package store

import (
	"io"
	"math"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"p2pfs/internal/errs"
)

// Reader is the part of a Store that changes nothing.
type Reader interface {
	// Get returns a record's value, or nil if there is none. The caller owns
	// the result, which is non-nil for an empty value.
	Get(key []byte) ([]byte, error)
	// Scan calls visit for each record with from <= key < to, in order, until
	// it returns false. Its arguments are valid only during the call. It may
	// call the store; changes made meanwhile may or may not be seen.
	Scan(from, to []byte, visit func(key, value []byte) bool) error
	// Blob returns a blob, or nil if there is none. The caller must not change it.
	Blob(id BlobID) ([]byte, error)
	// Close syncs, and frees the store's resources.
	Close() error
}

// unlocked takes no lock, as that would write to the disk.
type unlocked struct{ vfs.FS }

func (unlocked) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

// OpenReadOnly opens a store that nothing else uses, and writes nothing to it.
// Of a damaged index it makes a salvaged copy, as the new directory scratch.
func OpenReadOnly(dir, scratch string) (Reader, error) {
	files := osFiles{vfs.Default}
	d := newDisk(files, dir, memTableSize, newPacks(files, filepath.Join(dir, "packs"), packSize))
	d.readOnly = true
	open := func(index string) (err error) {
		opts := d.options(memTableSize)
		opts.FS, opts.ReadOnly = unlocked{files}, true
		if d.db, err = pebble.Open(index, opts); err == nil {
			if err = checkTables(files, index, d.db, math.MaxUint64); err != nil {
				_ = d.db.Close()
			}
		}
		return err
	}
	err := checkSynced(files, d.indexDir())
	if err == nil {
		err = open(d.indexDir())
	}
	if isDamage(err) {
		_, err = salvageInto(files, scratch, d.indexDir(), d.packs, err.Error())
		if err == nil {
			err = open(scratch)
		}
	}
	if err != nil {
		return nil, errs.New(kindOf(err), "the store in %s: %w", dir, err)
	}
	return d, nil
}
