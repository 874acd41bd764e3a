package vfs

import (
	"context"
	"sync"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/openfile"
	"p2pfs/internal/vfs/prefetch"
)

// Reader reads one version of a file, whatever becomes of the file. Garbage collection
// spares that version's blocks until Close. It is safe for concurrent use.
type Reader struct {
	Attr Attr // as they were in that version

	tree    *Tree
	inode   *inode.Inode
	content inode.Content
	kept    *openfile.Draft

	mu     sync.Mutex
	window prefetch.Window
}

// OpenVersion opens the version of a file or companion that another node would read now.
func (fs *FS) OpenVersion(ctx context.Context, id ID) (*Reader, error) {
	h, err := fs.Open(ctx, id, OpenFlags{})
	if err != nil {
		return nil, err
	}
	defer func() { _ = h.Release(ctx) }()                                // it has neither written nor locked
	if err := fs.Volume().Cache().Commit(ctx, h.Shared.ID); err != nil { // as another node's recall would
		return nil, err
	}
	s := h.Shared.State()
	fact := s.Base
	if s.Dirty && len(s.Inode.Contents) > 0 {
		fact = s.Inode.Contents[0]
	}
	if h.Stream.IsCompanion() {
		fact.Value = fact.Value.Companion(h.Stream.Name.Suffix)
	}
	r := &Reader{Attr: committedAttr(fs, id, s.Inode, fact), tree: fs.tree, inode: s.Inode, content: fact.Value.Bare()}
	r.kept = fs.tree.files.NewDraft(h.Shared.ID, r.content)
	return r, nil
}

// committedAttr is attr for one content of n, without what an open file hasn't published yet.
func committedAttr(fs *FS, id ID, n *inode.Inode, c inode.Fact[inode.Content]) Attr {
	a, times := fs.attr(id, n), n.Times.Latest()
	a.Size, a.Allocated = c.Value.Size, c.Value.Mapped+int64(len(c.Value.Inline))
	a.Atime, a.Mtime, a.Ctime = TimeOf(times.Atime), TimeOf(times.Mtime), time.Unix(0, n.Time)
	a.Content, a.dot = contentNumber(c.Dot), c.Dot
	return a
}

// Read fills p from an offset, and returns less only at the end. Reads in sequence fetch ahead.
func (r *Reader) Read(ctx context.Context, p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, errs.Invalid
	} else if offset >= r.content.Size {
		return 0, nil
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	p = p[:min(int64(len(p)), r.content.Size-offset)]
	r.mu.Lock()
	ahead := r.window.Advance(offset, int64(len(p)), r.content.Size)
	r.mu.Unlock()
	if offset == 0 {
		r.tree.prefetch.OnFirstRead(ctx, r.inode)
	}
	r.tree.prefetch.OnRead(ctx, r.content, len(p), ahead)
	if err := r.content.Read(ctx, r.tree.IO(), p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Seek returns the next offset that is in a hole, or that is not.
func (r *Reader) Seek(ctx context.Context, offset int64, hole bool) (int64, error) {
	return call.Step(ctx, func(ctx context.Context) (int64, error) { return r.content.Seek(ctx, r.tree.IO(), offset, hole) })
}

// Close lets the version go.
func (r *Reader) Close() { r.kept.Close() }
