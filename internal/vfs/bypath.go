package vfs

import (
	"context"

	"p2pfs/internal/errs"
)

// StatPath returns the attributes of what has a path from the top of the volume. It follows no symlink.
func (fs *FS) StatPath(ctx context.Context, at string) (Attr, error) {
	w, kind, err := fs.follow(ctx, at)
	if err != nil {
		return Attr{}, err
	}
	if kind == 0 {
		return Attr{}, errs.NotExist
	}
	return fs.stat(ctx, w)
}

// TypeName returns what listings call the type bits of a mode.
func TypeName(kind uint32) string { return typeName(kind) }
