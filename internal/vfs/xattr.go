package vfs

import (
	"bytes"
	"context"
	"slices"

	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// Limits on extended attributes, in bytes. They live inside the inode.
const (
	maxXattr  = 64 << 10
	maxXattrs = 256 << 10 // of one inode, names included
)

func (fs *FS) xattrs(ctx context.Context, id ID) (inode.Facts[inode.Xattr], error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	_, n, err := fs.read(ctx, want{ID: id})
	if err != nil {
		return nil, err
	}
	return n.Xattrs, nil
}

func xattrNamed(name string) func(inode.Fact[inode.Xattr]) bool {
	return func(x inode.Fact[inode.Xattr]) bool { return x.Value.Name == name }
}

// GetXattr returns an extended attribute's value, which the caller must not change.
func (fs *FS) GetXattr(ctx context.Context, id ID, name string) ([]byte, error) {
	all, err := fs.xattrs(ctx, id)
	if err != nil {
		return nil, err
	}
	if value, found := xattrValue(all, name); found {
		return value, nil
	}
	return nil, errs.NoAttr
}

// ListXattr returns the names of an inode's extended attributes.
func (fs *FS) ListXattr(ctx context.Context, id ID) (names []string, err error) {
	all, err := fs.xattrs(ctx, id)
	for _, x := range all {
		names = append(names, x.Value.Name)
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// SetXattr sets an extended attribute.
func (fs *FS) SetXattr(ctx context.Context, id ID, name string, value []byte, flags XattrFlags) error {
	if len(name) == 0 || len(name) > inode.MaxName || len(value) > maxXattr {
		return errs.ValueTooBig
	}
	if err := fs.client.Room(id); err != nil {
		return err
	}
	return fs.alter(ctx, id, func(e *edit) error { return setXattr(e, name, value, flags) })
}

func setXattr(e *edit, name string, value []byte, flags XattrFlags) error {
	others := e.Xattrs.Without(xattrNamed(name))
	size := len(name) + len(value)
	for _, x := range others {
		const perFact = 40
		size += len(x.Value.Name) + len(x.Value.Value) + perFact
	}
	switch exists := len(others) < len(e.Xattrs); {
	case exists && flags.Create:
		return errs.Exist
	case !exists && flags.Replace:
		return errs.NoAttr
	case size > maxXattrs:
		return errs.NoSpace
	}
	e.Xattrs = others.With(e.Stamp, inode.Xattr{Name: name, Value: bytes.Clone(value)})
	return nil
}

// RemoveXattr removes an extended attribute.
func (fs *FS) RemoveXattr(ctx context.Context, id ID, name string) error {
	return fs.alter(ctx, id, func(e *edit) error {
		if !slices.ContainsFunc(e.Xattrs, xattrNamed(name)) {
			return errs.NoAttr
		}
		e.Xattrs = e.Xattrs.Without(xattrNamed(name))
		return nil
	})
}
