package store

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"p2pfs/internal/errs"
)

const (
	memTableSize = 8 << 20

	// What must stay free on the disk, since Pebble needs room to go on at all.
	dataReserve = 32 << 20         // beside the ballast; only vital blobs and records go into it
	lastReserve = 2 * memTableSize // with the ballast; it is for deletions, and for the next Open

	ballastSize = 64 << 20
	ballastStep = 8 << 10 // the first; each further one for the same write is twice the last

	// No disk fills this fast, so one that has plenty of room isn't measured for each new file.
	plenty, plentyLasts = 4 << 30, 50 * time.Millisecond
)

// diskSpace is the room on a store's disk. Some is held in a ballast file, for the index. When other
// programs have filled the disk, that is given up step by step, so that they can't take it all too.
type diskSpace struct {
	fs       fileSystem
	dir      string
	resizing sync.Mutex
	ballast  atomic.Int64
	plenty   atomic.Pointer[measurement] // the last, if it found that much
}

type measurement struct {
	free int64
	at   time.Time
}

func errFull(free int64) error {
	return errs.New(errs.NoSpace, "the disk has only %s left; free some space on it", humanize.IBytes(uint64(free)))
}

func (s *diskSpace) free() (int64, error) {
	usage, err := s.fs.GetDiskUsage(s.dir)
	return int64(min(usage.AvailBytes, math.MaxInt64/2)), err
}

// recentlyFree is free, but may be a moment old while there is plenty.
func (s *diskSpace) recentlyFree() (int64, error) {
	if last := s.plenty.Load(); last != nil && time.Since(last.at) < plentyLasts {
		return last.free, nil
	}
	free, err := s.free()
	if err == nil && free >= plenty {
		s.plenty.Store(&measurement{free, time.Now()})
	}
	return free, err
}

// room refuses if the disk is known to have less than need bytes left.
func (s *diskSpace) room(need int64) error {
	if free, err := s.free(); err == nil && free < need {
		return errFull(free)
	}
	return nil
}

// vitalRoom refuses if not even the ballast leaves room for size more bytes.
func (s *diskSpace) vitalRoom(size int64) error {
	ballast := s.ballast.Load()
	if ballast >= ballastSize {
		return nil
	}
	free, err := s.free()
	if err == nil && free+ballast < lastReserve+size {
		return errFull(free)
	}
	s.fillBallast(free)
	return nil
}

func (s *diskSpace) ballastPath() string { return s.fs.PathJoin(s.dir, "ballast") }

func (s *diskSpace) measureBallast() {
	if info, err := s.fs.Stat(s.ballastPath()); err == nil {
		s.ballast.Store(info.Size())
	}
}

// fillBallast makes the ballast whole, if that leaves room for new data.
func (s *diskSpace) fillBallast(free int64) {
	if !s.resizing.TryLock() {
		return
	}
	defer s.resizing.Unlock()
	if lacking := ballastSize - s.ballast.Load(); lacking > 0 && free > lacking+dataReserve {
		_ = s.fs.allocate(s.ballastPath(), ballastSize) // the store works without
		s.measureBallast()
	}
}

// shrinkBallast gives up to step bytes to the disk, and reports whether it had any.
func (s *diskSpace) shrinkBallast(step int64) bool {
	s.resizing.Lock()
	defer s.resizing.Unlock()
	size := s.ballast.Load()
	if size == 0 || s.fs.truncate(s.ballastPath(), max(0, size-step)) != nil {
		return false
	}
	s.ballast.Store(max(0, size-step))
	return true
}

// withBallast runs a write again for as long as it fails for lack of room that the ballast can give.
func (s *diskSpace) withBallast(write func() error) error {
	for step := int64(ballastStep); ; step *= 2 {
		if err := write(); err == nil || kindOf(err) != errs.NoSpace || !s.shrinkBallast(step) {
			return err
		}
	}
}
