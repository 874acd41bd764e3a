package vfs

import (
	"cmp"
	"context"

	"p2pfs/consistency"
	"p2pfs/consistency/journal"
	"p2pfs/dht/lease"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/openfile"
)

// flush commits and publishes what has been written to a file through any handle.
func (t *Tree) flush(ctx context.Context, f *openfile.File) error {
	ctx, cancel := call.WithGrace(journal.Begin(ctx))
	defer cancel()
	m, err := t.commit(ctx, f, false)
	if err == nil && len(m.ids) > 0 {
		_ = t.DropRefusedData(ctx, f.ID) // after an error, the refusal stands
		err = t.publish(ctx, m)
	}
	if err == nil && t.client.Unresolved().Has(f.ID) {
		t.resolve(ctx, f.ID)
	}
	return err
}

// commit puts an open file's draft into the journal under its lease. The result is to be published.
// With awaited, the caller will wait for the replicas in any case.
func (t *Tree) commit(ctx context.Context, f *openfile.File, awaited bool) (Pending, error) {
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	if err := f.VerifyLocks(limited); err != nil {
		return Pending{}, err
	}
	if f.StillUnlinked(limited) || !f.State().Dirty && !t.client.Journal().Has(f.ID) {
		return Pending{}, nil
	}
	// Whatever becomes of the lease, the data is safest in the journal. Only a strict volume then fails.
	holder := t
	if t.leased && !f.State().Coherent && !f.Locks.Held() && t.client.WritesThrough(f.ID) {
		holder = t.Optimistic()
	}
	hold, refused := holder.hold(limited, f.ID)
	if awaited || hold == nil && t.mode == consistency.CloseToOpen {
		defer t.client.Journal().Cork(f.ID)()
	}
	err := f.Commit(ctx)
	if t.Roster.Settings().Strict {
		err = cmp.Or(err, refused)
	}
	if err != nil {
		hold.Release()
		return Pending{}, err
	}
	return Pending{[]ID{f.ID}, hold}, nil
}

// DropRefusedData lets a file that has been deleted or emptied do without the data that a full
// pool has refused. That would keep the deletion from the replicas, and the pool full.
func (t *Tree) DropRefusedData(ctx context.Context, id ID) error {
	j := t.client.Journal()
	if !j.Refused(id) {
		return nil
	}
	// Blocks after this one may belong to writes that begin from now on.
	last := j.LastSeq()
	f := t.files.Get(id)
	if f != nil && f.State().Dirty {
		return nil
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	n, err := t.Known(ctx, id)
	if err != nil || n.Type != TypeFile || n.Unresolved() || f != nil && n.Deleted() {
		return err
	}
	if n.Deleted() {
		// Once its directory has gone ahead, no version goes without its data. That may wait for this very file, though.
		_ = t.client.Wait(ctx, n.Home().Parent)
		_, err = t.record(ctx, []want{{ID: id}}, func(_ *tx, e []*edit) ([]stage, error) {
			if !e[0].Deleted() || e[0].Unresolved() || len(e[0].Contents.Latest().Links()) == 0 {
				return nil, nil
			}
			dropContent(e[0])
			return []stage{e}, nil
		})
		if err != nil {
			return err
		}
	}
	return j.DropUnlinked(id, last)
}

// Flush is close: it returns once other nodes would see what was written.
func (h *File) Flush(ctx context.Context) (err error) {
	if h.Wrote() {
		ctx = journal.Begin(ctx)
		if err = h.fs.tree.flush(ctx, h.Shared); err == nil {
			err = h.Locks.GuardChange(ctx) // as in Sync
		}
	}
	if h.created {
		named := h.fs.tree.client.Flush() // the new name survives a failed write
		err = cmp.Or(err, named)
	}
	return err
}

// Sync is fsync. It covers what any handle wrote, and the names that lead to the file.
func (h *File) Sync(ctx context.Context) error {
	if h.Scratch() {
		return nil
	}
	ctx = journal.Begin(ctx)
	t, f := h.fs.tree, h.Shared
	m, err := t.commit(ctx, f, t.mode == consistency.CloseToOpen)
	m.hold.Release()
	if err != nil || f.StillUnlinked(ctx) {
		return err
	}
	if f.Locks.Held() {
		t = t.Exclusive() // the next holder may be on any machine
	}
	defer t.mounts.invalidateExcept(t.mount, m.ids...)
	if err := t.sync(ctx, f.ID); err != nil {
		return err
	}
	// The lock may have run out during the wait, unnoticed, and the next holder's work then wins.
	return h.Locks.GuardChange(ctx)
}

// WriteClosed is Write for bytes that no Flush need follow, such as those of a
// memory map that has outlived its descriptor. Other nodes' next opens see them,
// since the program doesn't wait for Release.
func (h *File) WriteClosed(ctx context.Context, p []byte, offset int64) error {
	t, f := h.fs.tree, h.Shared
	// The bytes come first: nobody would write them again if the lease couldn't be had.
	if err := h.Write(ctx, p, offset); err != nil || t.mode != consistency.CloseToOpen || f.Unlinked() || h.Scratch() {
		return err
	}
	if t.client.Leases() != nil && f.CommitOnRecall(ctx) {
		return nil
	}
	return t.flush(ctx, f)
}

// unlock drops a lock, even if what was written under it can't be published.
func (h *File) unlock(ctx context.Context, l lease.Lock) error {
	return h.Locks.Unlock(journal.Begin(context.WithoutCancel(ctx)), l, h.flushForUnlock)
}

// flushForUnlock publishes the file for the next holder, which may be on any machine.
func (h *File) flushForUnlock(ctx context.Context) error {
	t, f := h.fs.tree, h.Shared
	if !f.State().Dirty && !t.client.Journal().Has(f.ID) {
		return nil
	}
	err := t.Exclusive().flush(ctx, f)
	if s := f.State(); err != nil && s.Dirty && s.Coherent {
		f.Locks.Forfeit(ctx)
	}
	return err
}

// Release ends the handle and its locks, and publishes what a memory map has written through it since Flush.
func (h *File) Release(ctx context.Context) (err error) {
	ctx = journal.Begin(context.WithoutCancel(ctx))
	f := h.Shared
	if h.Wrote() && f.State().Dirty {
		err = h.fs.tree.flush(ctx, f)
	}
	for _, l := range h.Locks.Close() {
		unlocked := h.unlock(ctx, l)
		err = cmp.Or(err, unlocked)
	}
	if h.Wrote() && f.State().Dirty && (err != nil || f.Unlinked()) && f.CloseDraft(ctx) {
		h.fs.tree.Log.Error("can't commit a closed file yet", "inode", f.ID, "err", err)
		f.ReleaseOnceCommitted()
		return err
	}
	if f.Release(); !h.Wrote() && h.fs.tree.leased && h.fs.tree.files.Get(f.ID) == nil {
		h.fs.tree.client.DoneReading(f.ID)
	}
	return err
}

// SyncDir is fsync of a directory. It covers the unlinks of companions there, which are SQLite's commits.
func (fs *FS) SyncDir(ctx context.Context, id ID) error {
	ctx = journal.Begin(ctx)
	if databases := fs.tree.unlinks.in(id); len(databases) > 0 {
		limited, cancel := call.WithGrace(ctx)
		defer cancel()
		// As for any fsync under a lock, the next holder may be on any machine.
		if err := fs.tree.client.Sync(limited, consistency.CloseToOpen, databases...); err != nil {
			return err
		}
	}
	return fs.tree.sync(ctx, id)
}
