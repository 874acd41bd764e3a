package history

import (
	"context"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

type entries = inode.Facts[inode.Entry]

// eachNamed visits what each version that is kept of a directory has under a name, the oldest first.
// It reads a version only once for a name, as a busy directory has very many.
func (a *archive) eachNamed(ctx context.Context, dir ID, name string, visit func(blockstore.Head, entries)) error {
	heads, err := call.Step(ctx, func(ctx context.Context) ([]blockstore.Head, error) { return a.versions(ctx, dir) })
	if err != nil {
		return err
	}
	var unread []blockstore.Head
	place, found := inode.Place{Parent: dir, Name: name}, make(map[pkb.Hash]entries, len(heads))
	for _, head := range heads {
		if named, known := a.tree.PastEntries.Get(vfs.PastName{Version: head.Hash, Place: place}); known {
			found[head.Hash] = named
		} else {
			unread = append(unread, head)
		}
	}
	err = a.eachOf(ctx, unread, func(head blockstore.Head, n *inode.Inode) error {
		named, err := call.Step(ctx, func(ctx context.Context) (entries, error) { return n.Named(ctx, a.tree.IO(), name) })
		if a.passOverEntries(ctx, dir, n, err) {
			return nil
		}
		if found[head.Hash] = named; err == nil {
			const perEntry = 200
			a.tree.PastEntries.Put(vfs.PastName{Version: head.Hash, Place: place}, named, len(name)+perEntry*len(named))
		}
		return err
	})
	for _, head := range heads {
		if named, read := found[head.Hash]; read && err == nil {
			visit(head, named)
		}
	}
	return err
}
