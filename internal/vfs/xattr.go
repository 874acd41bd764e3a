package vfs

import (
	"context"
	"errors"
	"slices"

	"p2pfs/inode"
	"p2pfs/inode/tags"
	"p2pfs/internal/errs"
)

// GetXattr returns an extended attribute's value, which the caller must not change.
func (fs *FS) GetXattr(ctx context.Context, id ID, name string) ([]byte, error) {
	n, err := fs.read(ctx, want{ID: id})
	if err != nil {
		return nil, err
	}
	if value, found := xattrValue(n, name); found {
		return value, nil
	}
	return nil, errs.NoAttr
}

// ListXattr returns the names of an inode's extended attributes.
func (fs *FS) ListXattr(ctx context.Context, id ID) (names []string, err error) {
	n, err := fs.read(ctx, want{ID: id})
	if err != nil {
		return nil, err
	}
	for _, x := range n.Xattrs {
		names = append(names, x.Value.Name)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func checkXattr(name string, value []byte) error {
	if len(name) == 0 || len(name) > inode.MaxName || len(value) > maxXattr {
		return errs.ValueTooBig
	}
	return nil
}

// SetXattr sets an extended attribute.
func (fs *FS) SetXattr(ctx context.Context, id ID, name string, value []byte, flags XattrFlags) error {
	if err := checkXattr(name, value); err != nil {
		return err
	}
	if err := fs.tree.client.Room(id); err != nil {
		return err
	}
	return fs.tree.alter(ctx, id, func(e *edit) error { return setXattr(e, name, value, flags) })
}

// RemoveXattr removes an extended attribute.
func (fs *FS) RemoveXattr(ctx context.Context, id ID, name string) error {
	return fs.tree.alter(ctx, id, func(e *edit) error {
		if !slices.ContainsFunc(e.Xattrs, xattrNamed(name)) {
			return errs.NoAttr
		}
		e.Xattrs = e.Xattrs.Without(xattrNamed(name))
		return nil
	})
}

var errSameTags = errors.New("the tags are as wanted")

// Retag adds and removes tags in one step among all nodes, and returns those that the inode has then.
func (fs *FS) Retag(ctx context.Context, id ID, add, remove []string) (now []string, err error) {
	if len(add)+len(remove) == 0 {
		n, err := fs.read(ctx, want{ID: id})
		if err != nil {
			return nil, err
		}
		return TagsOf(n), nil
	}
	if err := fs.tree.client.Room(id); err != nil && len(add) > 0 {
		return nil, err
	}
	err = fs.tree.Exclusive().alter(ctx, id, func(e *edit) error {
		if e.Type != TypeFile && e.Type != TypeDir {
			return errs.New(errs.NotPermitted, "only files and folders take tags")
		}
		before := TagsOf(e.Inode)
		switch now = tags.Edit(before, add, remove); {
		case slices.Equal(now, before):
			return errSameTags
		case len(now) == 0:
			e.Xattrs = e.Xattrs.Without(xattrNamed(tags.Xattr))
			return nil
		case len(tags.Join(now)) > maxXattr:
			return errs.New(errs.ValueTooBig, "its tags would pass 64 KiB: remove some")
		}
		return setXattr(e, tags.Xattr, []byte(tags.Join(now)), XattrFlags{})
	})
	if errors.Is(err, errSameTags) {
		err = nil
	}
	return now, err
}
