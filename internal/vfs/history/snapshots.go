package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// ErrOldIndex comes with a list of snapshots that may lack those of format 1. Any writer can spoil their index.
var ErrOldIndex = errors.New("the index of the first release's snapshots can't be read")

// unlessOldIndex is for work that needs only the snapshots that were found.
func unlessOldIndex(err error) error {
	if errors.Is(err, ErrOldIndex) {
		return nil
	}
	return err
}

// allSnapshots returns every snapshot that is kept, the latest first. One that is being converted is there twice.
func (h *History) allSnapshots(ctx context.Context) ([]Snapshot, error) {
	// A conversion adds to a catalog before it takes from the index, so this order misses none.
	legacy, failed := legacyIndex{h}.list(ctx)
	all, err := h.listCatalogs(ctx)
	if err == nil && failed != nil {
		err = fmt.Errorf("%w: %w", ErrOldIndex, failed)
	} else {
		all = append(all, legacy...)
	}
	slices.SortStableFunc(all, func(a, b Snapshot) int { return b.Time.Compare(a.Time) })
	return all, err
}

// distinct returns the deleted snapshots or the others, each once.
func distinct(all []Snapshot, deleted bool) []Snapshot {
	found := []Snapshot{}
	for _, s := range all {
		if s.Deleted.IsZero() != deleted && !slices.ContainsFunc(found, s.same) {
			found = append(found, s)
		}
	}
	return found
}

// Snapshots returns the snapshots, the latest first.
func (h *History) Snapshots(ctx context.Context) ([]Snapshot, error) {
	all, err := h.allSnapshots(ctx)
	return distinct(all, false), err
}

// DeletedSnapshots returns those that have been deleted and are still kept, the latest first.
func (h *History) DeletedSnapshots(ctx context.Context) ([]Snapshot, error) {
	all, err := h.allSnapshots(ctx)
	return distinct(all, true), err
}

const noSnapshot = "there is no snapshot %q: `p2pfs snapshot` lists them"

// snapshot returns the latest snapshot of a name. A removed member's comes
// after the others, so that it hides none of theirs, and a deleted one last.
func (h *History) snapshot(ctx context.Context, name string) (Snapshot, error) {
	all, err := h.allSnapshots(ctx)
	if all = slices.DeleteFunc(all, func(s Snapshot) bool { return s.Name != name }); len(all) == 0 || unlessOldIndex(err) != nil {
		return Snapshot{}, cmp.Or(err, errs.New(errs.NotExist, noSnapshot, name))
	}
	rank := func(s Snapshot) int {
		switch maker, _ := h.tree.Roster.Lookup(s.maker); {
		case !s.Deleted.IsZero():
			return 2
		case maker.Removed:
			return 1
		}
		return 0
	}
	return slices.MinFunc(all, func(a, b Snapshot) int { return rank(a) - rank(b) }), nil
}

// SnapshotVersions visits every version that any snapshot names, some more than once. A deleted snapshot's are
// left to its keep lists. It fails unless majorities have given the lists of snapshots, and it has read each.
func (h *History) SnapshotVersions(ctx context.Context, visit func(id pkb.ID, hash pkb.Hash)) error {
	if _, err := call.Gather(ctx, h.volume.SystemDirs(), func(ctx context.Context, id ID) (struct{}, error) {
		return struct{}{}, h.client.Confirm(ctx, id)
	}); err != nil {
		return err
	}
	all, err := h.Snapshots(ctx)
	if err != nil {
		return err
	}
	for _, s := range all {
		if err := h.VersionsOf(ctx, s, visit); err != nil {
			return fmt.Errorf("the snapshot %q of %s can't be read: %w", s.Name, s.Writer, err)
		}
	}
	return nil
}

// changeIndex publishes a change of the snapshot index, which it makes if need be.
func (h *History) changeIndex(ctx context.Context, plan func(context.Context, *tx, *edit) ([]stage, error)) error {
	t, index := h.tree.Exclusive(), want{ID: h.tree.SnapshotIndexKey().ID(), MayLack: true}
	if err := h.client.Room(index.ID); err != nil {
		return err
	}
	err := t.Change(ctx, func(ctx context.Context) (vfs.Pending, error) {
		if _, err := h.current(ctx, want{ID: index.ID, MayLack: true, Write: true}); err != nil {
			return vfs.Pending{}, err
		}
		return t.Transact(ctx, []want{index}, func(change *tx, e []*edit) ([]stage, error) {
			if e[0] == nil {
				e[0] = change.New(h.tree.SnapshotIndexKey(), vfs.TypeDir)
			}
			return plan(ctx, change, e[0])
		})
	})
	if err != nil {
		return err
	}
	return h.client.Wait(ctx, index.ID)
}

// DeleteSnapshot deletes the latest snapshot of a name that this member made, or on an admin
// that anyone made. What it keeps then stays for the retention.
func (h *History) DeleteSnapshot(ctx context.Context, name string) error {
	if h.tree.ReadOnly() {
		return vfs.ErrReader
	}
	all, err := h.allSnapshots(ctx)
	if all = slices.DeleteFunc(all, func(s Snapshot) bool { return s.Name != name || !s.Deleted.IsZero() }); len(all) == 0 || unlessOldIndex(err) != nil {
		return cmp.Or(err, errs.New(errs.NotExist, noSnapshot, name))
	}
	i := slices.IndexFunc(all, func(s Snapshot) bool { return mayDelete(h.tree, s) })
	if i < 0 {
		return errs.New(errs.Denied, "only %s, which took the snapshot %q, or an admin can delete it: do that on one of their machines", all[0].Writer, name)
	}
	for _, s := range all {
		if !s.same(all[i]) {
			continue
		}
		if err := h.deleteOne(ctx, s); err != nil {
			return err
		}
	}
	h.tree.Log.Info("deleted a snapshot", "name", name, "maker", all[i].Writer, "by", h.tree.WriterName(pkb.Actor(h.tree.Self[:])))
	return nil
}

// deleteOne converts a snapshot of format 1 first, so that it is kept like any other.
func (h *History) deleteOne(ctx context.Context, s Snapshot) error {
	if s.entry == "" {
		return catalog{h, s.maker}.remove(ctx, s.id)
	}
	c, err := legacyIndex{h}.copyToCatalog(ctx, s)
	switch kind := errs.KindOf(err); {
	case err == nil:
		err = c.remove(ctx, s.id)
	case kind == errs.NoSpace || kind == errs.Corrupt: // deleting it is the way out of those
		err = nil
	}
	if err != nil {
		return err
	}
	return legacyIndex{h}.remove(ctx, s)
}

// TakeSnapshot gives the volume's present state a name, and keeps it until
// DeleteSnapshot. A degraded one may lack what only the missing members have.
func (h *History) TakeSnapshot(ctx context.Context, name string) (degraded bool, err error) {
	if h.tree.ReadOnly() {
		return false, vfs.ErrReader
	}
	if err := CheckSnapshotName(name); err != nil {
		return false, err
	}
	if all, err := h.Snapshots(ctx); unlessOldIndex(err) != nil {
		return false, err
	} else if slices.ContainsFunc(all, func(s Snapshot) bool { return s.Name == name }) {
		return false, errNameTaken(name)
	}
	defer h.client.Protect()()
	defer h.client.Journal().KeepAll()()
	if err := h.sendAll(ctx); err != nil {
		return false, err
	}
	began := h.tree.Now()
	records, degraded, err := h.capture(ctx)
	if err != nil {
		return false, err
	}
	key, err := h.client.NewKey()
	if err != nil {
		return false, err
	}
	return degraded, catalog{h, h.tree.Self}.add(ctx, inode.Snapshot{ID: key.ID(), Name: name, Taken: began.UnixNano()}, records, true)
}

// sendAll gets what has been written here to the replicas, and what the other online members have closed.
// A survey recalls no lease, so it would miss that.
func (h *History) sendAll(ctx context.Context) error {
	if err := h.volume.Commit(ctx); err != nil {
		return err
	}
	if _, err := h.client.SendAll(ctx); err != nil {
		return err
	}
	stragglers, degraded := h.client.DHT().Barrier(ctx), h.client.DHT().Health().Degraded
	var behind []string
	for _, s := range stragglers {
		if s.Err != nil {
			behind = append(behind, fmt.Sprintf("%q (%v)", s.Name, s.Err))
		} else if !degraded { // else nobody's changes are on a majority, and the caller warns of that
			behind = append(behind, fmt.Sprintf("%q (it reaches too few replicas)", s.Name))
		}
	}
	if len(behind) > 0 && ctx.Err() == nil {
		return errs.New(errs.Unreachable, "the snapshot would lack changes from %s: run `p2pfs sync` there, and try again", strings.Join(behind, " and "))
	}
	return ctx.Err()
}
