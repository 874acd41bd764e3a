package store

import (
	"math"

	"github.com/dustin/go-humanize"

	"p2pfs/internal/errs"
)

// What must stay free on the disk, since pebble needs room to go on at all.
const (
	dataReserve = 32 << 20         // beside the ballast; only vital blobs and records go into it
	lastReserve = 2 * memTableSize // with the ballast; it is for deletions, and for the next Open
)

func errFull(free int64) error {
	return errs.New(errs.NoSpace, "the disk has only %s left; free some space on it", humanize.IBytes(uint64(free)))
}

// Full returns an error if a store's disk has no room for new data. Whoever
// would add some as records must ask, so that the rest serves for deleting.
func Full(st Store) error {
	if free, err := st.Free(); err != nil || free > 0 {
		return nil
	}
	return errs.New(errs.NoSpace, "this machine's disk is full; free some space on it")
}

func (d *disk) Free() (int64, error) {
	if !d.enter() {
		return 0, errClosed
	}
	defer d.busy.Done()
	free, err := d.free()
	return max(0, free-dataReserve), failure(err)
}

func (d *disk) free() (int64, error) {
	usage, err := d.fs.GetDiskUsage(d.dir)
	return int64(min(usage.AvailBytes, math.MaxInt64/2)), err
}

// room refuses if the disk is known to have less than need bytes left.
func (d *disk) room(need int64) error {
	if free, err := d.free(); err == nil && free < need {
		return errFull(free)
	}
	return nil
}

// vitalRoom refuses if not even the ballast leaves room for size more bytes.
func (d *disk) vitalRoom(size int64) error {
	ballast := d.wal.ballast.size.Load()
	if ballast >= ballastSize {
		return nil
	}
	free, err := d.free()
	if err == nil && free+ballast < lastReserve+size {
		return errFull(free)
	}
	d.wal.ballast.fill(free)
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
	return d.vitalRoom(size)
}
