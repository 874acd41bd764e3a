package pathfs

import (
	"cmp"
	"context"
	"math"
	"sync"
	"sync/atomic"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// fileLock is an open file's lock. A flock and an fcntl lock don't see each other, so it is one of each, on the whole file.
type fileLock struct {
	file     *vfs.File
	owner    uint64
	changing atomic.Bool // it covers kind
	kind     LockKind
}

// set takes, changes or drops the lock, and keeps the set of locked files up to date.
func (l *fileLock) set(ctx context.Context, kind LockKind, wait bool, locked *sync.Map) error {
	if kind > Exclusive {
		return errs.Invalid
	} else if !l.changing.CompareAndSwap(false, true) {
		return errs.New(errs.Busy, "another call is changing this open file's lock")
	}
	defer l.changing.Store(false)
	if kind == l.kind && kind != Unlocked {
		return l.file.Locks.Guard(ctx)
	}
	// As a flock is, it is given up to be converted, so two that both upgrade don't wait for each other.
	if l.kind != Unlocked {
		l.kind = Unlocked
		locked.Delete(l.file)
		// The next holder waits for the flock, and then finds the other free.
		first := l.one(ctx, false, Unlocked, false)
		second := l.one(ctx, true, Unlocked, false)
		if err := cmp.Or(first, second); err != nil {
			return err
		}
	}
	if kind == Unlocked {
		return nil
	}
	if err := l.take(ctx, kind, wait); err != nil {
		return err
	}
	l.kind = kind
	locked.Store(l.file, l.file.Stat().ID)
	return nil
}

// take gets both locks or neither. It never waits for one while it has the other, as a program may take them in either order.
func (l *fileLock) take(ctx context.Context, kind LockKind, wait bool) error {
	for flock := true; ; flock = !flock {
		if err := l.one(ctx, flock, kind, wait); err != nil {
			return err
		}
		err := l.one(ctx, !flock, kind, false)
		if err != nil {
			_ = l.one(ctx, flock, Unlocked, false) // the first error says why
		}
		if !wait || errs.KindOf(err) != errs.WouldBlock {
			return err
		}
	}
}

func (l *fileLock) one(ctx context.Context, flock bool, kind LockKind, wait bool) error {
	return l.file.Lock(ctx, vfs.Lock{Owner: l.owner, Flock: flock, End: math.MaxInt64, Kind: kind}, wait)
}

// checkLocks returns ErrLockLost if one of the locked files is the given one, and has lost its lock.
func checkLocks(ctx context.Context, locked *sync.Map, id vfs.ID) (err error) {
	locked.Range(func(file, its any) bool {
		if its == id {
			err = file.(*vfs.File).Locks.Check(ctx)
		}
		return err == nil
	})
	return err
}
