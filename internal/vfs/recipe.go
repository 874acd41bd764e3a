package vfs

import (
	"context"
	"strings"

	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// recipePage is how many bytes' extents are read at a time.
const recipePage = 256 << 20

// Recipe returns the content of the file at a path from the top, as it was last
// closed or synced, and its next extents from an offset: none at the end. It reads no data.
func (v *Volume) Recipe(ctx context.Context, path string, from int64) (c inode.Content, page []inode.Extent, err error) {
	fs, id := v.FS(Options{}), v.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		attr, err := fs.Lookup(ctx, id, name)
		if err != nil {
			return c, nil, err
		}
		id = attr.ID
	}
	ctx, cancel := bounded(ctx)
	defer cancel()
	_, n, err := fs.read(ctx, want{ID: id})
	switch {
	case err != nil:
		return c, nil, err
	case n.Type != TypeFile:
		return c, nil, errs.New(errs.Invalid, "it isn't a regular file: name one, and not a folder or a link")
	case len(n.Contents) > 0:
		c = n.Contents[0].Value
	}
	if from, err = c.Seek(ctx, v.io(), from, false); errs.KindOf(err) == errs.NoData { // a hole may be of any size
		return c, nil, nil
	} else if err == nil {
		page, err = c.Between(ctx, v.io(), from, from+min(recipePage, c.Size-from))
	}
	return c, page, err
}
