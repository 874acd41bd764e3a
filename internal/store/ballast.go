package store

import (
	"sync"
	"sync/atomic"

	"p2pfs/internal/errs"
)

const (
	ballastSize = 64 << 20
	ballastStep = 8 << 10 // the first; each further one for the same write is twice the last
)

// ballast is a file that holds room for the index. When other programs have
// filled the disk it is given up step by step, so that they can't take it all too.
type ballast struct {
	fs   fileSystem
	path string
	mu   sync.Mutex
	size atomic.Int64
}

func (b *ballast) load() {
	if info, err := b.fs.Stat(b.path); err == nil {
		b.size.Store(info.Size())
	}
}

// fill makes the ballast whole, if that leaves room for new data.
func (b *ballast) fill(free int64) {
	if !b.mu.TryLock() {
		return
	}
	defer b.mu.Unlock()
	if lacking := ballastSize - b.size.Load(); lacking > 0 && free > lacking+dataReserve {
		_ = b.fs.allocate(b.path, ballastSize) // the store works without
		b.load()
	}
}

// yield gives up to step bytes to the disk, and reports whether it had any.
func (b *ballast) yield(step int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	size := b.size.Load()
	if size == 0 || b.fs.truncate(b.path, max(0, size-step)) != nil {
		return false
	}
	b.size.Store(max(0, size-step))
	return true
}

// retry runs a write again for as long as it fails for lack of room that the ballast can give.
func (b *ballast) retry(write func() error) error {
	for step := int64(ballastStep); ; step *= 2 {
		if err := write(); err == nil || kindOf(err) != errs.NoSpace || !b.yield(step) {
			return err
		}
	}
}
