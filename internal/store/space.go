package store

import (
	"math"

	"github.com/dustin/go-humanize"

	"p2pfs/internal/errs"
)

// What must stay free on the disk, since pebble needs room to go on at all.
// Blobs are refused first, and deleting never is.
const (
	blobReserve   = 64 << 20
	recordReserve = 32 << 20
	openReserve   = 2 * memTableSize
)

func errFull(free int64) error {
	return errs.New(errs.NoSpace, "the disk has only %s left; free some space on it", humanize.IBytes(uint64(free)))
}

func (d *disk) Free() (int64, error) {
	if !d.enter() {
		return 0, errClosed
	}
	defer d.busy.Done()
	free, err := d.free()
	return free, failure(err)
}

func (d *disk) free() (int64, error) {
	usage, err := d.fs.GetDiskUsage(d.dir)
	return int64(min(usage.AvailBytes, math.MaxInt64)), err
}

// room refuses if the disk is known to have less than need bytes left.
func (d *disk) room(need int64) error {
	if free, err := d.free(); err == nil && free < need {
		return errFull(free)
	}
	return nil
}

// admit refuses a batch that the index has no room for.
func (d *disk) admit(b *Batch) error {
	const perEntry = 64 // a memtable's overhead, roughly
	var size int64
	var adds, frees bool
	for _, o := range b.ops {
		size += int64(perEntry + len(o.key))
		switch o.kind {
		case opSet:
			size, adds = size+int64(len(o.value)), true
		case opDeleteBlob:
			frees = true
		}
	}
	if err := d.pacer.admit(size); err != nil || frees || !adds {
		return err
	}
	return d.room(recordReserve + size)
}
