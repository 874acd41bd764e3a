package store

import (
	"bytes"
	"sync"
	"sync/atomic"

	"p2pfs/internal/errs"
)

// maxReads bounds the packs that are open for reading.
const maxReads = 32

// disk is the Store that Open returns: an index, and the packs that it points into.
type disk struct {
	*index
	*diskSpace
	packs  *packs
	unlock func() error

	// reading is held shared from a blob's lookup to the end of its read.
	reading sync.RWMutex
	reads   chan struct{}

	sweeping sync.Mutex

	inline      atomic.Int64 // bytes of blobs that are in the index
	inlineLimit int64

	life sync.Mutex     // orders calls that begin with Close
	busy sync.WaitGroup // calls under way, and the sweeper
}

// call runs the work of a method, unless the store is closed: Pebble would panic.
func (d *disk) call(work func() error) error {
	d.life.Lock()
	if d.closing.Err() != nil {
		d.life.Unlock()
		return errClosed
	}
	d.busy.Add(1)
	d.life.Unlock()
	defer d.busy.Done()
	return failure(work())
}

func (d *disk) Get(key []byte) (value []byte, err error) {
	err = d.call(func() error {
		value, err = d.get(stored(recordPrefix, key))
		return err
	})
	return value, err
}

func (d *disk) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	return d.call(func() error {
		if bytes.Compare(from, to) >= 0 {
			return nil
		}
		return d.scan(stored(recordPrefix, from), stored(recordPrefix, to), visit)
	})
}

func (d *disk) Blob(id BlobID) (data []byte, err error) {
	err = d.call(func() error {
		d.reads <- struct{}{}
		defer func() { <-d.reads }()
		d.reading.RLock()
		defer d.reading.RUnlock()
		data, err = d.read(id)
		return err
	})
	return data, err
}

// read returns nil for a blob that isn't there. It needs d.reading.
func (d *disk) read(id BlobID) ([]byte, error) {
	at, data, err := d.find(id)
	if at.inline() && data == nil && err == nil { // it has just moved or gone
		d.commits.Lock()
		at, data, err = d.find(id)
		d.commits.Unlock()
	}
	switch {
	case err != nil || at.size == 0 || data != nil:
		return data, err
	case at.inline():
		return nil, errs.New(errs.Corrupt, "the store's index has lost a block")
	}
	return d.packs.read(at)
}

// find is locate, with the bytes of an inline blob.
func (d *disk) find(id BlobID) (at extent, data []byte, err error) {
	if at, err = d.locate(id); at.inline() {
		data, err = d.get(stored(inlinePrefix, id[:]))
	}
	return at, data, err
}

func (d *disk) Recycle(blob []byte) { d.packs.buffers.Put(blob) }
func (d *disk) Flush() error        { return d.call(d.flush) }
func (d *disk) Sync() error         { return d.call(d.sync) }

func (d *disk) Free() (free int64, err error) {
	err = d.call(func() error {
		free, err = d.recentlyFree()
		return err
	})
	return max(0, free-dataReserve), err
}
