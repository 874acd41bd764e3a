package history

import (
	"context"

	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

type (
	// ID names an inode.
	ID    = vfs.ID
	edit  = consistency.Edit
	stage = []*consistency.Edit
	tx    = consistency.Tx
	want  = consistency.Want
)

// archive lists and reads the versions that replicas keep, and notes those that it has to pass over. It is safe for concurrent use.
type archive struct {
	tree     *vfs.Tree
	client   *consistency.Client
	warnings *warnings
}

// current reads an inode as it is now, within one deadline. It follows no redirect.
func (a *archive) current(ctx context.Context, w want) (*inode.Inode, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	return a.tree.Current(ctx, w)
}

// follow returns what has a path now, and its type, which is 0 if nothing has.
func (a *archive) follow(ctx context.Context, at string) (want, uint32, error) {
	return a.tree.Follow(ctx, a.tree.Root(), at)
}
