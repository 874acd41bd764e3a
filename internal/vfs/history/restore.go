package history

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"strings"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

// Restore brings back what a path from the top of the volume was at a moment,
// or with none what was deleted last at or below it. It makes new inodes that
// share the old blocks. It removes no name, and what it replaces stays in history.
func (h *History) Restore(ctx context.Context, at string, m Moment, progress func(Restored)) (Restored, error) {
	if !m.IsZero() {
		return h.Revert(ctx, at, m, RestoreOptions{}, progress)
	}
	return h.withRestorer(ctx, RestoreOptions{}, progress, func(r *restorer) error { return r.undelete(ctx, at) })
}

// Revert is Restore for a moment, with options.
func (h *History) Revert(ctx context.Context, at string, m Moment, opts RestoreOptions, progress func(Restored)) (Restored, error) {
	if retention := h.tree.Roster.History(h.tree.Now()).Retention; opts.Exact && retention < vfs.SafeRetention {
		return Restored{}, errs.New(errs.Invalid, "this volume's trash keeps too little (--retention %s) for --exact to be safe", units.Retention(retention))
	}
	return h.withRestorer(ctx, opts, progress, func(r *restorer) error { return r.revert(ctx, at, m) })
}

// RestoreVersion brings back the version of anything but a directory that Events lists for a time.
// Unlike Restore, it takes no earlier one if that is no longer kept.
func (h *History) RestoreVersion(ctx context.Context, at string, saved time.Time) (Restored, error) {
	return h.withRestorer(ctx, RestoreOptions{}, nil, func(r *restorer) error {
		it, err := r.savedAt(ctx, at, saved)
		if err != nil {
			return err
		}
		return r.putAt(ctx, at, it)
	})
}

// revert brings back what a path was at a moment.
func (r *restorer) revert(ctx context.Context, at string, m Moment) error {
	w := want{}
	if m.Snapshot == "" {
		e, err := r.eventAt(ctx, at, m.Time)
		if err != nil {
			return err
		}
		if e.Type != vfs.TypeName(vfs.TypeDir) {
			return r.putAt(ctx, at, r.fromVersion(e.head))
		}
		w = want{ID: e.head.ID}
	}
	then, err := r.past.openView(ctx, m, true)
	if err != nil {
		return err
	}
	view := then.Tree()
	if m.Snapshot != "" {
		var kind uint32
		if w, kind, err = view.Follow(ctx, view.Root(), at); kind == 0 {
			return cmp.Or(err, errs.New(errs.NotExist, "the snapshot %q doesn't have it: look with `p2pfs mount DIR --at`", m.Snapshot))
		}
	}
	return r.putAt(ctx, at, fromTree(view, "", w))
}

// eventAt returns the save that a path showed at a time.
func (r *restorer) eventAt(ctx context.Context, at string, t time.Time) (Event, error) {
	events, err := r.events(ctx, at)
	if err != nil {
		return Event{}, cmp.Or(r.past.checkTime(ctx, t), err)
	}
	i := sort.Search(len(events), func(i int) bool { return events[i].Time.After(t) })
	// A time that history prints is good however old it is, and whichever clock it came from.
	if i == 0 || t.Sub(events[i-1].Time) > time.Millisecond {
		if err := r.past.checkTime(ctx, t); err != nil {
			return Event{}, err
		}
	}
	if i == 0 {
		return Event{}, errs.New(errs.NotExist, "its oldest version that is kept is later, from %s: see `p2pfs history`", units.Time(events[0].Time.Local()))
	}
	if e := events[i-1]; e.What != Saved {
		return e, errs.New(errs.NotExist, "it wasn't there then, as it was %s at %s: choose an earlier time from `p2pfs history`", e.What, units.Time(e.Time.Local()))
	}
	return events[i-1], nil
}

// RestoreDeleted brings back an item of Trash or DeletedDir. It fails with ErrChanged
// if something has the path by now, or if the trash has another revision for it.
func (h *History) RestoreDeleted(ctx context.Context, at string, shown vfs.Revision) (Restored, error) {
	return h.withRestorer(ctx, RestoreOptions{}, nil, func(r *restorer) error {
		t, err := r.deletedAt(ctx, at)
		if t == nil || t.Revision() != shown {
			return cmp.Or(err, vfs.ErrChanged)
		}
		return r.undeleteBatch(vfs.Expect(ctx, map[string]vfs.Revision{at: ""}), at, t.top)
	})
}

// undeleteBatch brings back an inode, and all that was deleted with it.
func (r *restorer) undeleteBatch(ctx context.Context, at string, top *tombstone) error {
	batch, err := r.wholeBatchOf(ctx, top)
	if err != nil {
		return err
	}
	return r.putAt(ctx, at, r.fromTombstone(top, batch))
}

// undelete brings back what was deleted last at or below a path.
func (r *restorer) undelete(ctx context.Context, at string) error {
	_, kind, err := r.follow(ctx, at)
	switch {
	case err != nil:
		return err
	case kind == vfs.TypeDir:
		return r.undeleteBelow(ctx, at)
	case kind != 0:
		return errs.New(errs.Exist, "it isn't deleted: choose a version with --at, from those that `p2pfs history` lists")
	}
	if tomb, err := r.lastAt(ctx, at); err != nil {
		return err
	} else if tomb != nil {
		return r.undeleteBatch(ctx, at, tomb)
	}
	// It was moved, or has other hard links.
	events, err := r.events(ctx, at)
	if err != nil {
		return err
	}
	last := events[len(events)-1]
	if last.What == Moved {
		return errs.New(errs.NotExist, "it wasn't deleted, but moved to %s in the volume: move it back, or get a copy with --at", last.To)
	}
	if last.Type == vfs.TypeName(vfs.TypeDir) {
		return errs.New(errs.NotExist, "it isn't in the trash, as a directory above it was moved: get a copy with --at")
	}
	for _, e := range slices.Backward(events) {
		if e.What == Saved {
			return r.putAt(ctx, at, r.fromVersion(e.head))
		}
	}
	return errs.New(errs.NotExist, "it was deleted before its content had been stored")
}

// undeleteBelow brings back what was deleted last, in one batch, from a directory that is still there.
func (r *restorer) undeleteBelow(ctx context.Context, at string) error {
	found, err := r.trash(ctx, at)
	if len(found) == 0 {
		return cmp.Or(err, errs.New(errs.Exist, "it isn't deleted, and nothing in it is in the trash: choose an earlier state with --at"))
	}
	end := found[0].top.deleted.Time + int64(batchGap)
	err = r.findLiveLinks(ctx, func() int64 {
		_, began := r.lastBatch(found)
		return began
	}, func(tomb *tombstone) bool { return !tomb.renamed && tomb.deleted.Time <= end })
	if err == nil {
		found, err = r.trash(ctx, at)
	}
	if err != nil {
		return err
	}
	found, _ = r.lastBatch(found)
	slices.SortStableFunc(found, func(a, b Trashed) int { return strings.Compare(a.Path, b.Path) })
	for _, t := range found {
		if err := r.putAt(ctx, t.Path, r.fromTombstone(t.top, r.batchOf(t.top))); err != nil {
			return err
		}
	}
	return nil
}

// lastBatch returns the items of the trash that were deleted in one batch with the first, and when that began.
func (ts *tombstones) lastBatch(found []Trashed) (_ []Trashed, began int64) {
	for i, t := range found {
		if i == 0 {
			began = t.top.deleted.Time
		} else if t.top.deleted.Time < began-int64(batchGap) {
			return found[:i], began
		}
		began = min(began, ts.began(t.top))
	}
	return found, began
}
