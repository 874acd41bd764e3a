package vfs

import (
	"context"

	"p2pfs/consistency"
	"p2pfs/inode"
)

// SyncDir is fsync of a directory.
func (fs *FS) SyncDir(ctx context.Context, id ID) error { return fs.sync(ctx, id) }

// sync makes this node's changes to an inode durable, and those to the directories that lead to it.
func (fs *FS) sync(ctx context.Context, id ID) error {
	limited, cancel := bounded(ctx)
	defer cancel()
	read := func(id ID) (*inode.Inode, error) {
		return fs.client.Read(limited, consistency.CloseToOpen, want{ID: id, Lazy: true})
	}
	n, err := read(id)
	if err != nil {
		return err
	}
	ids := []ID{id}
	for _, place := range n.Places() {
		// What can't be read here has nothing in the journal, and this node never got to what is above it.
		chain, _, _ := fs.ancestors(place.Parent, read)
		ids = append(ids, chain...)
	}
	ctx, cancel = patient(ctx)
	defer cancel()
	return fs.client.Sync(ctx, fs.mode, ids...)
}
