package vfs

import "context"

// StatPath returns the attributes of what has a path from the top of the volume. It follows no symlink.
func (fs *FS) StatPath(ctx context.Context, at string) (Attr, error) {
	w, err := fs.reach(ctx, at)
	if err != nil {
		return Attr{}, err
	}
	return fs.stat(ctx, w)
}
