package openfile

import (
	"context"
	"slices"

	"p2pfs/consistency"
	"p2pfs/consistency/journal"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
)

// Append is the offset of a write at the end of the file.
const Append = -1

// maxWriters is how many of the threads that wrote to a draft are remembered.
const maxWriters = 16

// Write copies p to an offset, which may be Append.
func (h *Handle) Write(ctx context.Context, p []byte, offset int64) error {
	return h.changeDraft(ctx, offset == Append, func() error {
		if offset == Append {
			offset = h.Stream.draft.Size()
		}
		if err := checkSpan(offset, int64(len(p))); err != nil {
			return err
		} else if h.Scratch() && offset+int64(len(p)) > maxScratch {
			return errs.TooBig
		}
		if err := h.Shared.table.Client.Room(h.Shared.ID); err != nil {
			return err
		}
		h.Stream.draft.Write(p, offset)
		return nil
	})
}

// Truncate sets the size.
func (h *Handle) Truncate(ctx context.Context, size int64) error {
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	return h.changeDraft(ctx, false, func() error {
		if err := checkSpan(0, size); err != nil {
			return err
		}
		return h.Stream.draft.Truncate(limited, h.Shared.blocks().IO(), size)
	})
}

// AllocateFlags are fallocate's. Zero covers both punching and zeroing.
type AllocateFlags struct{ KeepSize, Zero bool }

// Allocate is fallocate. It reserves no room, as data that isn't written yet has no size in the pool.
func (h *Handle) Allocate(ctx context.Context, offset, length int64, flags AllocateFlags) error {
	if err := checkSpan(offset, length); err != nil {
		return err
	}
	end := offset + length
	if !flags.Zero && (flags.KeepSize || end <= h.size()) {
		return nil
	}
	ctx = journal.Begin(ctx)
	return h.changeDraft(ctx, !flags.Zero, func() (err error) {
		ctx, cancel := call.Bounded(ctx)
		defer cancel()
		draft := h.Stream.draft
		if flags.Zero {
			err = draft.Punch(ctx, h.Shared.blocks().IO(), offset, end)
		}
		if err == nil && !flags.KeepSize && end > draft.Size() {
			err = draft.Truncate(ctx, h.Shared.blocks().IO(), end)
		}
		return err
	})
}

func (h *Handle) size() int64 {
	if h.Stream.IsCompanion() {
		return h.Stream.Size()
	}
	return h.Shared.State().Size
}

func checkSpan(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return errs.Invalid
	case offset > inode.MaxSize-length:
		return errs.TooBig
	}
	return nil
}

// SetTimes has set change the times of a draft that has changes, and reports whether it has. They are committed with it.
func (f *File) SetTimes(ctx context.Context, set func(*inode.Times)) (bool, error) {
	if err := f.lock(ctx); err != nil {
		return false, err
	}
	defer f.unlock()
	if f.state.Dirty {
		set(&f.state.Times)
	}
	return f.state.Dirty, nil
}

// change is one call's turn at changing a draft.
//
// An append, or a change under a lock, is made under the exclusive lease, on top
// of the latest content. Any other stays here until close. It is blind if another
// node's content has arrived that its handle hasn't read.
type change struct {
	*Handle
	appends, locked bool
	hold            *consistency.Hold
}

// changeDraft waits until the handle's draft may be changed, and runs apply in that turn.
func (h *Handle) changeDraft(ctx context.Context, appends bool, apply func() error) error {
	ctx = journal.Begin(ctx)
	c := change{Handle: h, appends: appends}
	if err := c.begin(ctx); err != nil {
		return err
	}
	defer c.hold.Release()
	defer h.Shared.unlock()
	if err := c.prepareDraft(ctx); err != nil {
		return err
	}
	if err := apply(); err != nil {
		return err
	}
	c.record(ctx)
	return nil
}

// begin takes the lease, if the change needs it, and then the turn. After an error it has neither.
func (c *change) begin(ctx context.Context) error {
	f := c.Shared
	if !f.table.Client.Writable() {
		return errs.ReadOnly
	} else if c.Scratch() {
		return f.lock(ctx)
	}
	if err := f.throttle(ctx); err != nil {
		return err
	}
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	err := c.holdLease(limited)
	// The lock may have run out while this waited for the lease, which then brought the next holder's work.
	if err == nil && c.hold.Valid() && !f.Locks.Confirmed() {
		c.hold.Release()
		err = c.holdLease(limited)
	}
	if err != nil {
		return err
	}
	if err = f.lock(ctx); err != nil {
		c.hold.Release()
	}
	return err
}

// holdLease makes sure that the caller has lost no lock, and holds the exclusive lease if the change needs it.
func (c *change) holdLease(ctx context.Context) error {
	f := c.Shared
	c.locked = f.Locks.Held()
	err := c.Locks.GuardChange(ctx)
	if err == nil && (c.locked || c.appends && c.leasedAppends) && !f.Unlinked() {
		c.hold, err = f.table.Client.Hold(ctx, f.ID)
	}
	return err
}

// prepareDraft brings the draft up to date if the change has the lease, and makes room in it.
func (c *change) prepareDraft(ctx context.Context) error {
	f := c.Shared
	if c.Scratch() {
		return nil
	}
	if c.hold.Valid() && !f.state.Dirty {
		if err := f.catchUp(ctx); err != nil {
			return err
		}
	}
	// A loss that comes after this orphans the change.
	if err := c.Locks.Check(ctx); err != nil {
		return err
	}
	// Making room comes first, so that a call that fails has changed nothing.
	return f.spillIfFull(ctx, c.Stream)
}

// record notes that the draft has been changed, so that it is committed.
func (c *change) record(ctx context.Context) {
	f, s, t := c.Shared, &c.Shared.state, c.Shared.table
	wasStored := c.Stream.Stored()
	if c.Stream.size.Store(c.Stream.draft.Size()); c.Stream.IsCompanion() && !wasStored && !c.Stream.Stored() {
		return
	}
	if thread := c.Locks.Thread(ctx); thread != 0 && !slices.Contains(s.writers, thread) {
		s.writers = append(slices.Clip(s.writers[max(0, len(s.writers)+1-maxWriters):]), thread)
	}
	if !s.Dirty {
		s.since = t.Client.Journal().LastSeq()
	}
	f.stage.Store(draftOpen)
	s.Dirty, s.Coherent, s.Changed = true, s.Coherent || c.hold.Valid(), t.Now()
	s.Times.Mtime = inode.Time{Seconds: s.Changed.Unix(), Nanos: uint32(s.Changed.Nanosecond())}
	f.blind = f.blind || c.rebases != f.rebases && !c.appends && !c.locked
	c.rebases = f.rebases
	c.wrote.Store(true)
	f.scheduleWriteBack()
}

// AddCompanion gives the file an empty companion, unless it has one with the suffix.
// That is no change yet, so a program that only reads makes no conflict.
func (f *File) AddCompanion(ctx context.Context, suffix string) (*Stream, error) {
	if err := f.lock(ctx); err != nil {
		return nil, err
	}
	defer f.unlock()
	if f.state.Companion(suffix) == nil {
		f.setCompanion(suffix, NewCompanion(CompanionName{f.ID, suffix, f.table.nextBirth()}))
	}
	return f.state.Companion(suffix), nil
}

// RemoveCompanion takes a companion from the handle's file. If it was stored, that is a write.
func (h *Handle) RemoveCompanion(ctx context.Context, s *Stream) error {
	f := h.Shared
	if s.Stored() {
		return h.changeDraft(ctx, true, func() error {
			f.setCompanion(s.Name.Suffix, nil)
			return nil
		})
	}
	if err := h.Locks.GuardChange(ctx); err != nil {
		return err
	}
	if err := f.lock(ctx); err != nil {
		return err
	}
	defer f.unlock()
	if f.state.Companion(s.Name.Suffix) == s && !s.Stored() {
		f.setCompanion(s.Name.Suffix, nil)
	}
	return nil
}
