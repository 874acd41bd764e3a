package vfs

import (
	"context"
	"math"

	"p2pfs/consistency/journal"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/group"
	"p2pfs/internal/vfs/lock"
)

func (h *File) lockOf(l Lock) lease.Lock {
	if l.Flock {
		l.Start, l.End = 0, math.MaxInt64
	}
	return lease.Lock{
		ID: lease.LockID(h.Shared.ID), Owner: l.Owner, Flock: l.Flock, PID: l.PID,
		Start: l.Start, End: min(l.End, math.MaxInt64), Mode: lease.Mode(l.Kind),
	}
}

// TestLock returns a lock that would keep l from being granted, or one of kind Unlocked.
func (h *File) TestLock(ctx context.Context, l Lock) (Lock, error) {
	if h.fs.tree.client.Frozen() {
		return Lock{}, nil
	}
	in, err := h.Locks.Test(ctx, h.lockOf(l))
	return Lock{Owner: in.Owner, Flock: in.Flock, Start: in.Start, End: in.End, Kind: LockKind(in.Mode), PID: in.PID}, err
}

// Lock takes, changes or drops a lock, among all nodes. Dropping one publishes
// the file's writes first, and taking one brings the file up to date. Without
// wait, it fails with errs.WouldBlock if another owner is in the way.
func (h *File) Lock(ctx context.Context, l Lock, wait bool) error {
	wanted := h.lockOf(l)
	switch {
	case l.Start > l.End && !l.Flock || l.Kind > WriteLock:
		return errs.Invalid
	case h.fs.tree.client.Frozen():
		return nil // nothing changes there, so there is nothing to exclude
	case h.Stream.IsCompanion():
		return h.lockCompanion(ctx, wanted, wait)
	case l.Kind == Unlocked:
		return h.unlock(ctx, wanted)
	}
	if !wait { // all its steps then share one deadline
		ctx = journal.Begin(ctx)
	}
	for {
		if err := h.prepareLock(ctx, wanted); err != nil {
			return err
		}
		had, _ := h.Locks.Believed(wanted)
		if err := h.Locks.Take(ctx, wanted, l.Process, wait); err != nil {
			return err
		}
		err := h.revalidate(ctx, wanted, had != lease.None)
		if err != nil {
			_ = h.unlock(ctx, wanted) // the first error says why
		}
		// A database that is claimed elsewhere is waited for without the lock.
		if !wait || errs.KindOf(err) != errs.WouldBlock {
			return err
		}
		if err := syncutil.Sleep(ctx, lock.Poll); err != nil {
			return err
		}
	}
}

func (h *File) lockCompanion(ctx context.Context, l lease.Lock, wait bool) error {
	if l.Mode != lease.None {
		if err := h.Locks.Guard(ctx); err != nil {
			return err
		}
		// A connection that switches to WAL mode may get here under the locks that it had.
		if h.Scratch() && h.Shared.Locks.Connected() {
			if err := h.claim(ctx); err != nil {
				return err
			}
		}
	}
	return h.Locks.SetLocal(ctx, l, wait)
}

// prepareLock publishes what a new lock must not build on, and checks the locks that its owner has.
func (h *File) prepareLock(ctx context.Context, l lease.Lock) error {
	if s := h.Shared.State(); s.Dirty && (!s.Coherent || l.Mode == lease.Shared) {
		if err := h.fs.tree.flush(ctx, h.Shared); err != nil {
			return err
		}
	}
	switch had, lost := h.Locks.Believed(l); {
	case had == lease.None:
	case !l.Flock:
		return h.Locks.Guard(ctx)
	case lost || had < l.Mode:
		// As in Linux, a flock is given up to be converted, so two that both upgrade don't wait for each other.
		return h.unlock(ctx, l)
	}
	return nil
}

// revalidate brings the file up to date for a lock that has just been taken.
func (h *File) revalidate(ctx context.Context, l lease.Lock, hadLocks bool) error {
	if hadLocks { // an interrupt must not cost the owner those
		ctx = context.WithoutCancel(ctx)
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	t, f := h.fs.tree.Exclusive(), h.Shared
	_, n, err := t.Read(ctx, want{ID: f.ID})
	if err != nil {
		return err
	}
	if err := f.CommitBeforeLock(ctx); err != nil {
		return err
	}
	// What the last holder here failed to publish may yet become a conflict copy, so nobody may build on it.
	if t.Roster.Settings().Strict {
		err := t.client.Wait(ctx, f.ID)
		// Other kinds become NoLock: programs would take Denied, for one, to mean that someone else has the lock.
		if kind := errs.KindOf(err); kind == errs.NoSpace || kind == errs.Interrupted {
			return errs.New(kind, "can't lock before this machine's changes to the file are sent: %w", err)
		} else if err != nil {
			return errs.New(errs.NoLock, "can't lock: %w", err)
		}
	}
	if f.Locks.NeedsFence.Swap(false) && !t.ReadOnly() {
		if err := t.fence(ctx, f.ID); err != nil {
			f.Locks.NeedsFence.Store(true)
			return err
		}
	}
	access := lock.AccessOf(l)
	if access > lock.NoAccess && !f.Locks.Connected() {
		for _, place := range n.Places() {
			if err := t.absorb(ctx, f.ID, place); err != nil {
				return err
			}
		}
	}
	if err := h.RefreshForLock(ctx, access); err != nil || access != lock.ReadAccess {
		return err
	}
	return h.claimIfShared(ctx)
}

// fence raises the fencing token of a file's content, so that whatever a vanished
// holder of its lock hasn't published yet can only become a conflict copy.
func (t *Tree) fence(ctx context.Context, id ID) error {
	m, err := t.Transact(ctx, []want{{ID: id}}, func(_ *tx, e []*edit) ([]stage, error) {
		file := e[0]
		if file.Deleted() || len(file.Contents) == 0 {
			return nil, nil
		}
		content := file.Contents.Latest()
		content.FencingToken++
		file.Contents = file.Contents[1:].With(file.Stamp, content)
		return []stage{e}, nil
	})
	m.hold.Release()
	if err != nil {
		return err
	}
	return t.client.Wait(ctx, m.ids...)
}

// claimIfShared claims a database if its connections may share memory.
func (h *File) claimIfShared(ctx context.Context) error {
	if h.Shared.State().Companion(group.WAL) == nil {
		if header, err := h.Shared.Header(ctx); err != nil || !group.SharesMemory(header) {
			return err
		}
	}
	return h.claim(ctx)
}

// claim keeps other nodes and mounts out of a database until its last connection here ends.
func (h *File) claim(ctx context.Context) error {
	if h.Locks.Claimed() {
		return nil
	}
	if err := h.Locks.Claim(ctx); err != nil {
		return err
	}
	// Another node may have had a whole turn since this one's read lock brought the file up to date.
	if _, _, err := h.fs.tree.Exclusive().Read(ctx, want{ID: h.Shared.ID}); err != nil {
		return err
	}
	return h.Shared.RefreshForClaim(ctx)
}
