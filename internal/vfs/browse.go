package vfs

import (
	"cmp"
	"context"
	"io"
	"path"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/openfile"
	"p2pfs/internal/vfs/prefetch"
)

// Item is what a name stands for. Its name, writer and target are outside text.
type Item struct {
	Name   string
	Type   string
	Size   int64
	Time   time.Time // of the last modification
	Writer string    // of a file's content
	Target string
	// Revision is for Expect.
	Revision Revision
	// Err is why only the name and the type are known.
	Err error
}

func (fs *FS) item(ctx context.Context, name string, w want) (Item, error) {
	id, n, err := fs.tree.Read(ctx, w)
	if err != nil {
		return Item{}, err
	}
	attr := fs.attr(id, n)
	if openfile.IsCompanion(w.ID) {
		attr.Size = n.Contents.Latest().Size
	}
	it := Item{Name: name, Type: TypeName(n.Type), Size: attr.Size, Time: attr.Mtime, Target: n.Target, Revision: revisionOf(id, n)}
	if len(n.Contents) > 0 {
		it.Writer = fs.tree.WriterName(n.Contents[0].Dot.Actor)
	}
	return it, nil
}

// ItemAt returns what is at a path from the top of the volume.
func (v *Volume) ItemAt(ctx context.Context, at string) (Item, error) {
	fs := v.tree.FS()
	w, err := v.tree.FindPath(ctx, at)
	if err != nil {
		return Item{}, err
	}
	return call.Step(ctx, func(ctx context.Context) (Item, error) { return fs.item(ctx, path.Base("/"+at), w) })
}

// Browse returns up to limit items of a directory, whose names sort after the given one, and whether more follow.
func (v *Volume) Browse(ctx context.Context, dir, after string, limit int) (items []Item, more bool, err error) {
	fs := v.tree.FS()
	w, err := v.tree.FindPath(ctx, dir)
	if err != nil {
		return nil, false, err
	}
	entries, err := fs.List(ctx, w.ID, after, limit+1)
	if err != nil {
		return nil, false, err
	}
	// One deadline covers them all, so that a page of inodes that can't be reached doesn't take minutes.
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	items, err = call.GatherLong(ctx, entries[:min(limit, len(entries))], func(_ context.Context, e DirEntry) (Item, error) {
		it, err := fs.item(limited, e.Name, want{ID: e.ID})
		if err != nil {
			it = Item{Name: e.Name, Type: TypeName(e.Type), Err: err}
		}
		return it, nil
	})
	return items, len(entries) > limit, err
}

// Version is one state of a file's bytes, which later changes leave alone.
type Version struct {
	// Revision is that of the Item that has these bytes.
	Revision Revision

	tree    *Tree
	content inode.Content
}

// Version returns the bytes that an inode has, which must be a regular file.
func (t *Tree) Version(id ID, n *inode.Inode) (Version, error) {
	if n.Type != TypeFile {
		return Version{}, errs.New(errs.Invalid, "it is no regular file, but a %s", TypeName(n.Type))
	}
	return Version{revisionOf(id, n), t, n.Contents.Latest()}, nil
}

// Size is in bytes.
func (f Version) Size() int64 { return f.content.Size }

// Equal reports whether two versions have the same bytes. It reads only what they don't share, within one deadline.
func (f Version) Equal(ctx context.Context, other Version) (bool, error) {
	return call.Step(ctx, func(ctx context.Context) (bool, error) { return f.content.Equal(ctx, f.tree.IO(), other.content) })
}

// Copy writes up to limit bytes from the start.
func (f Version) Copy(ctx context.Context, to io.Writer, limit int64) error {
	_, err := io.Copy(to, f.start(ctx, min(limit, f.Size())))
	return err
}

// Reader returns the bytes, to be read under ctx by one goroutine. Reads in sequence fetch ahead.
func (f Version) Reader(ctx context.Context) io.ReadSeeker { return f.start(ctx, f.Size()) }

// start reads the first size bytes in large pieces, each within a deadline of its own.
func (f Version) start(ctx context.Context, size int64) *io.SectionReader {
	var (
		window prefetch.Window
		buffer = make([]byte, min(size, 1<<20))
		piece  []byte // the part of it that has been read
		from   int64
	)
	return io.NewSectionReader(readerAt(func(p []byte, offset int64) (n int, err error) {
		for n < len(p) {
			if at := offset + int64(n); at < from || at >= from+int64(len(piece)) {
				piece, from = buffer[:min(size-at, int64(len(buffer)))], at
				limited, cancel := call.Bounded(ctx)
				f.tree.prefetch.OnRead(limited, f.content, len(piece), window.Advance(from, int64(len(piece)), size))
				clear(piece)
				err = f.content.Read(limited, f.tree.IO(), piece, from)
				if cancel(); err != nil {
					piece = nil
					return n, err
				}
			}
			n += copy(p[n:], piece[offset+int64(n)-from:])
		}
		return n, nil
	}), 0, size)
}

type readerAt func([]byte, int64) (int, error)

func (read readerAt) ReadAt(p []byte, offset int64) (int, error) { return read(p, offset) }

// TypeName returns what listings call the type bits of a mode.
func TypeName(kind uint32) string {
	return cmp.Or(typeNames[kind], "special")
}

var typeNames = map[uint32]string{TypeFile: "file", TypeDir: "directory", TypeSymlink: "symlink"}
