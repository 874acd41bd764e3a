package history

import (
	"context"
	"slices"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
)

// linkThenUnlink is how soon after a new link the removal of an older one counts as a rename, as git and mail programs do it.
const linkThenUnlink = time.Second

// tombstone records a delete: of an inode that is still kept, or of one of its hard links.
type tombstone struct {
	id      ID
	heads   []blockstore.Head // the versions that hold what it was
	place   inode.Place
	kind    uint32
	size    int64
	deleted inode.Stamp
	emptied int64        // when a directory lost its last name, by the clock of whoever removed it
	others  []*tombstone // the hard links that were removed before the last
	renamed bool         // it is a hard link that was removed as soon as another had been made
}

// readTombstone returns that of a deleted inode, or nil if there is nothing that a user could want back.
func (a *archive) readTombstone(ctx context.Context, heads []blockstore.Head) (*tombstone, error) {
	id := heads[0].ID
	n, heads, err := a.loadReadable(ctx, heads, a.passOver)
	if a.isGone(id, err) {
		return nil, nil
	} else if n == nil {
		return nil, err
	}
	if _, moved := n.Redirect(); moved || !n.Deleted() || a.tree.IsSystem(id, n) || n.Contents.Latest().LeftBy != nil {
		return nil, nil
	}
	tomb := &tombstone{id: id, heads: heads, place: n.Home(), kind: n.Type, deleted: n.Tombstones[0].Stamp}
	tomb.emptied = min(tomb.deleted.Time, vfs.TimeOf(n.Times.Latest().Mtime).UnixNano())
	last := n
	if n.Withdrawn() {
		var head blockstore.Head
		if n, head, err = a.lastAlive(ctx, id, func(n *inode.Inode) bool { return len(n.Contents) > 0 }); n == nil || neverWritten(n) || n.Contents.Latest().LeftBy != nil {
			return nil, err
		}
		tomb.heads = []blockstore.Head{head}
	}
	tomb.size = n.Contents.Latest().Size
	tomb.others = unlinkedNames(*tomb, last)
	return tomb, nil
}

// removedLinks returns the tombstones of the names that a file has lost, if it still has one.
func (a *archive) removedLinks(ctx context.Context, heads []blockstore.Head) ([]*tombstone, error) {
	// Each sibling has a type and its own former names, and to merge directories would fetch their blocks.
	n, err := a.loadIfKept(ctx, heads[0])
	if n != nil && !n.IsDir() && len(heads) > 1 {
		if n, err = a.load(ctx, heads...); a.isGone(heads[0].ID, err) {
			return nil, nil
		}
	}
	if n == nil || n.Deleted() {
		return nil, err
	}
	return unlinkedNames(tombstone{id: heads[0].ID, heads: heads, kind: n.Type, size: n.Contents.Latest().Size}, n), nil
}

// unlinkedNames returns a copy of tomb for each name that the file n lost while it had another.
func unlinkedNames(tomb tombstone, n *inode.Inode) (names []*tombstone) {
	for _, f := range n.FormerNames {
		if f.Value.Unlinked && !n.IsDir() {
			name := tomb
			name.place, name.deleted, name.emptied, name.others = f.Value.Place, f.Stamp, f.Time, nil
			name.renamed = slices.ContainsFunc(n.Links, func(l inode.Fact[inode.Link]) bool {
				return l.Time > f.Value.Since && l.Time <= f.Time && f.Time-l.Time < int64(linkThenUnlink)
			})
			names = append(names, &name)
		}
	}
	return names
}
