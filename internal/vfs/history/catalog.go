package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/wire"
)

const (
	// maxSnapshots is how many one member may have, so that its catalog fits in a version.
	maxSnapshots = 4000
	// keepListItems makes a keep list as large as a small chunk.
	keepListItems = 8192
)

// catalog is the owned PKB that lists one member's snapshots. Replicas take its
// versions only from that member or an admin, and keep all that they link.
type catalog struct {
	*History
	owner member.ID
}

func (c catalog) want() want { return want{ID: c.tree.CatalogKey(c.owner).ID(), MayLack: true} }

// expired reports whether replicas need no longer keep a deleted snapshot.
func (c catalog) expired(f inode.Fact[inode.Snapshot]) bool {
	now := c.tree.Now()
	kept := c.tree.Roster.History(now)
	return f.Value.Deleted && (f.Time < kept.PurgedBefore || now.Sub(time.Unix(0, f.Time)) >= kept.Retention)
}

// read returns nil for a catalog that can't be opened, or one modified writer could
// hide everybody's snapshots. Replicas keep what it links all the same.
func (c catalog) read(ctx context.Context) (*inode.Inode, error) {
	n, err := c.current(ctx, c.want())
	if err == nil {
		return n, nil
	}
	known, _ := c.client.DHT().Local(ctx, c.want().ID) // the read has left them here
	if _, bad := c.client.Merged(ctx, known); bad != nil && ctx.Err() == nil {
		c.tree.Log.Warn("passing over a list of snapshots that can't be read", "owner", c.owner, "err", bad)
		c.warnings.add(fmt.Sprintf("passed over the snapshots of %q, as their list can't be read: %v", c.tree.WriterName(pkb.Actor(c.owner[:])), bad))
		return nil, nil
	}
	return nil, err
}

// list returns the owner's snapshots, with the deleted ones that are still kept.
func (c catalog) list(ctx context.Context) (found []Snapshot, err error) {
	n, err := c.read(ctx)
	if n == nil {
		return nil, err
	}
	for _, f := range n.Snapshots.Without(c.expired) {
		s := Snapshot{Name: f.Value.Name, Time: time.Unix(0, f.Value.Taken), id: f.Value.ID, stored: &f.Value.Records}
		if CheckSnapshotName(s.Name) != nil { // an admin must be able to name it
			s.Name = s.id.String()
		}
		if s.setMaker(c.tree, c.owner); f.Value.Deleted {
			s.Deleted, s.DeletedBy = time.Unix(0, f.Time), c.tree.WriterName(f.Dot.Actor)
			s.Expires = s.Deleted.Add(c.tree.Roster.History(c.tree.Now()).Retention)
		}
		found = append(found, s)
	}
	return found, nil
}

// change publishes a change of the catalog, which it makes if need be.
func (c catalog) change(ctx context.Context, apply func(*edit) error) error {
	t, w := c.tree.Exclusive(), c.want()
	err := t.Change(ctx, func(ctx context.Context) (vfs.Pending, error) {
		if _, err := c.current(ctx, want{ID: w.ID, MayLack: true, Write: true}); err != nil {
			return vfs.Pending{}, err
		}
		return t.Transact(ctx, []want{w}, func(change *tx, e []*edit) ([]stage, error) {
			if e[0] == nil {
				e[0] = change.New(c.tree.CatalogKey(c.owner), 0)
			}
			e[0].Snapshots = e[0].Snapshots.Without(c.expired)
			return []stage{e}, apply(e[0])
		})
	})
	if err != nil {
		return err
	}
	return c.client.Wait(ctx, w.ID)
}

// add stores a snapshot's records, and lists it. With unique, it fails if the owner has another of that name.
func (c catalog) add(ctx context.Context, s inode.Snapshot, records []byte, unique bool) error {
	for _, id := range []ID{s.ID, c.want().ID} {
		if err := c.client.Room(id); err != nil {
			return err
		}
	}
	if err := c.store(ctx, &s, records); err != nil {
		return err
	}
	return c.change(ctx, func(e *edit) error {
		live := e.Snapshots.Without(func(f inode.Fact[inode.Snapshot]) bool { return f.Value.Deleted })
		switch {
		case slices.ContainsFunc(e.Snapshots, func(f inode.Fact[inode.Snapshot]) bool { return f.Value.ID == s.ID }):
			return nil
		case unique && slices.ContainsFunc(live, func(f inode.Fact[inode.Snapshot]) bool { return f.Value.Name == s.Name }):
			return errNameTaken(s.Name)
		case len(live) >= maxSnapshots:
			return errs.New(errs.NoSpace, "a member may have %d snapshots: delete some with --delete", maxSnapshots)
		case len(e.Snapshots) >= maxSnapshots: // the oldest note of a deletion makes room
			deleted := e.Snapshots.Without(live.Has)
			e.Snapshots = e.Snapshots.Without(deleted[len(deleted)-1].Same)
		}
		e.Snapshots = e.Snapshots.With(e.Stamp, s)
		return nil
	})
}

func errNameTaken(name string) error {
	return errs.New(errs.Exist, "there is a snapshot %q already: choose another name, or delete it with --delete", name)
}

// store fills in a snapshot's blocks. They go first, and under the snapshot's own ID, so that
// a full pool leaves nothing in the journal that the deletion of another snapshot would wait for.
func (c catalog) store(ctx context.Context, s *inode.Snapshot, records []byte) error {
	draft, blocks := inode.NewDraft(inode.Content{}), c.client.NewBlocks()
	draft.Write(records, 0)
	list, err := draft.Finish(ctx, blocks.IO(), c.tree.Keys.Current())
	if err != nil {
		return err
	}
	s.Records = blocks.Put(wire.Encode(list), list.Links())
	var hashes [][32]byte
	eachVersionRecord(records, func(_ ID, hash [32]byte) { hashes = append(hashes, hash) })
	level := []chb.ID{s.Records.ID}
	for part := range slices.Chunk(hashes, keepListItems) {
		level = append(level, blocks.Add(chb.KeepList(part)))
	}
	for len(level) > 1 {
		var above []chb.ID
		for part := range slices.Chunk(level, chb.MaxLinks) {
			above = append(above, blocks.Add(chb.Index(part)))
		}
		level = above
	}
	s.Root = level[0]
	if err = blocks.Journal(s.ID); err == nil {
		err = c.client.Wait(ctx, s.ID)
	}
	if err != nil {
		return errors.Join(err, c.client.Journal().Abandon(s.ID, 0))
	}
	return nil
}

// remove leaves a note of a snapshot that links nothing. The version that it replaces stays for the retention.
func (c catalog) remove(ctx context.Context, id ID) error {
	return c.change(ctx, func(e *edit) error {
		is := func(f inode.Fact[inode.Snapshot]) bool { return f.Value.ID == id && !f.Value.Deleted }
		if i := slices.IndexFunc(e.Snapshots, is); i >= 0 {
			note := e.Snapshots[i].Value
			note.Deleted = true
			e.Snapshots = e.Snapshots.Without(is).With(e.Stamp, note)
		}
		return nil
	})
}

// catalogs returns those of all members that could ever write.
func (h *History) catalogs() (all []catalog) {
	for _, id := range h.tree.Writers() {
		all = append(all, catalog{h, id})
	}
	return all
}

// listCatalogs returns the snapshots in all catalogs.
func (h *History) listCatalogs(ctx context.Context) ([]Snapshot, error) {
	lists, err := call.GatherLong(ctx, h.catalogs(), func(ctx context.Context, c catalog) ([]Snapshot, error) { return c.list(ctx) })
	return slices.Concat(lists...), err
}
