package vfs

import (
	"cmp"
	"context"
	"encoding/binary"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
)

const dirSize = 4096

// FS is the POSIX calls of one mount. It is safe for concurrent use.
type FS struct {
	tree     *Tree
	uid, gid uint32 // see Options
}

// FS returns the POSIX calls on a tree.
func (t *Tree) FS() *FS { return &FS{tree: t} }

// exclusive returns fs on the Exclusive variant of its tree.
func (fs *FS) exclusive() *FS { return &FS{fs.tree.Exclusive(), fs.uid, fs.gid} }

// WithCaller returns the context for a call that a thread of this machine makes.
func WithCaller(ctx context.Context, thread uint32) context.Context {
	return call.WithThread(ctx, thread)
}

// Caller returns the thread that makes a call, or 0.
func Caller(ctx context.Context) uint32 { return call.Thread(ctx) }

// Root returns the top directory.
func (fs *FS) Root() ID { return fs.tree.root }

// ReadOnly reports whether this member may only read.
func (fs *FS) ReadOnly() bool { return fs.tree.ReadOnly() }

// Space returns the pool's size and room.
func (fs *FS) Space() Space {
	used, free := fs.tree.Space()
	return Space{Total: used + free, Free: free}
}

// Watch has invalidate called, concurrently, when what a mount may have cached of an
// inode is about to go out of date: its attributes, and for a directory its names.
// Another node's change waits for it to return. Changes made through fs aren't reported.
func (fs *FS) Watch(invalidate func(ID)) (stop func()) {
	return fs.tree.mounts.watch(&watcher{fs.tree.mount, invalidate})
}

// read is Tree.Read with a deadline.
func (fs *FS) read(ctx context.Context, w want) (*inode.Inode, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	_, n, err := fs.tree.Read(ctx, w)
	return n, err
}

// Readlink returns a symlink's target.
func (fs *FS) Readlink(ctx context.Context, id ID) (string, error) {
	n, err := fs.read(ctx, want{ID: id, Lazy: true}) // a target never changes
	if err != nil {
		return "", err
	}
	if n.Type != TypeSymlink {
		return "", errs.Invalid
	}
	return n.Target, nil
}

func (fs *FS) ino(id ID) uint64 {
	if id == fs.tree.root {
		return 1
	}
	return max(binary.BigEndian.Uint64(id[:])>>1, 2)
}

// attr returns n's attributes, with what an open file hasn't published yet.
func (fs *FS) attr(id ID, n *inode.Inode) Attr {
	access, times, content := n.Access.Latest(), n.Times.Latest(), n.Contents.Latest()
	a := Attr{
		ID: id, Ino: fs.ino(id), Mode: n.Type | access.Perm&permMask, Nlink: uint32(len(n.Places())),
		UID: fs.uid, GID: fs.gid, Rdev: n.Rdev, Ctime: time.Unix(0, n.Time), HasXattrs: len(n.Xattrs) > 0,
		Size: content.Size + int64(len(n.Target)), Allocated: content.Mapped + int64(len(content.Inline)),
	}
	if fs.tree.Roster.Settings().Owners {
		a.UID, a.GID = access.UID, access.GID
	}
	if n.IsDir() {
		a.Size, a.Nlink = dirSize, n.DirLinks()
	}
	if len(n.Contents) > 0 {
		a.Content, a.dot = contentNumber(n.Contents[0].Dot), n.Contents[0].Dot
	}
	if s := fs.tree.files.State(id); s.Dirty {
		a.Size, a.Allocated, times, a.Ctime, a.Content = s.Size, s.Allocated, s.Times, s.Changed, 0
	} else if s.Behind {
		a.Size, a.Allocated, a.Content, a.dot = s.Size, s.Allocated, contentNumber(s.Base.Dot), s.Base.Dot
	}
	a.Atime, a.Mtime = TimeOf(times.Atime), TimeOf(times.Mtime)
	return a
}

func contentNumber(dot pkb.Dot) uint64 {
	return (binary.BigEndian.Uint64(dot.Actor[len(dot.Actor)/2:])+dot.N)<<1 | 1
}

// differs reports whether a change is more than the mode and the owner that a file has.
func (c Change) differs(a Attr) bool {
	is := func(to *uint32, now uint32) bool { return to == nil || *to == now }
	return c.Atime != nil || c.Mtime != nil || !is(c.Perm, a.Mode&permMask) || !is(c.UID, a.UID) || !is(c.GID, a.GID)
}

func (c Change) applyTimes(times *inode.Times) {
	if c.Atime != nil {
		times.Atime = Instant(*c.Atime)
	}
	if c.Mtime != nil {
		times.Mtime = Instant(*c.Mtime)
	}
}

// storable returns c without its size, and without owners if the volume keeps none.
func (t *Tree) storable(c Change) Change {
	if c.Size = nil; !t.Roster.Settings().Owners {
		c.UID, c.GID = nil, nil // whoever mounts owns everything, and cp -a mustn't fail for that
	}
	return c
}

// apply sets all of c but the size.
func (c Change) apply(e *edit) {
	if c.Perm != nil || c.UID != nil || c.GID != nil {
		a := e.Access.Latest()
		a.Perm, a.UID, a.GID = *cmp.Or(c.Perm, &a.Perm), *cmp.Or(c.UID, &a.UID), *cmp.Or(c.GID, &a.GID)
		e.Access = inode.Only(e.Stamp, a)
	}
	if c.Atime != nil || c.Mtime != nil {
		times := e.Times.Latest()
		c.applyTimes(&times)
		e.Times = inode.Only(e.Stamp, times)
	}
}

// SetAttr publishes all of c but the size.
func (t *Tree) SetAttr(ctx context.Context, id ID, c Change) error {
	if c = t.storable(c); c == (Change{}) {
		return nil
	}
	return t.alter(ctx, id, func(e *edit) error {
		c.apply(e)
		return nil
	})
}
