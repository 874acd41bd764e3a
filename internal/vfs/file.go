package vfs

import (
	"context"
	"time"

	"p2pfs/consistency/journal"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/openfile"
)

// File is one handle of an open file. It is safe for concurrent use, and works after unlink and rename.
// Its reads and writes are those of openfile.Handle. It adds the calls that publish or name anything.
type File struct {
	*openfile.Handle
	fs      *FS
	created bool // its open has made the file
}

// Open opens a regular file, or a companion.
func (fs *FS) Open(ctx context.Context, id ID, flags OpenFlags) (*File, error) {
	ctx = journal.Begin(ctx)
	if (flags.Write || flags.Truncate) && fs.ReadOnly() {
		return nil, errs.ReadOnly
	} else if !openfile.IsCompanion(id) {
		return fs.openWhole(ctx, id, flags)
	}
	h, exists, err := fs.openCompanion(ctx, id, flags.Write || flags.Truncate)
	if err != nil {
		return nil, err
	} else if !exists {
		h.Shared.Release()
		return nil, errs.NotExist
	}
	return h.truncateIf(ctx, flags.Truncate)
}

// ErrStale is the error of an open whose file has been deleted with its data since the lookup. The name may be looked up again.
var ErrStale = errs.New(errs.NotExist, "the file has been deleted")

// openWhole is open, but refuses a file that would show as empty only because its delete has dropped the data.
func (fs *FS) openWhole(ctx context.Context, id ID, flags OpenFlags) (*File, error) {
	h, err := fs.open(ctx, want{ID: id}, flags)
	if err != nil || flags.Truncate {
		return h, err
	}
	if s := h.Shared.State(); !s.Dirty && s.Inode.Withdrawn() {
		h.Shared.Release()
		return nil, ErrStale
	}
	return h, nil
}

func (fs *FS) open(ctx context.Context, w want, flags OpenFlags) (*File, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	t := fs.tree
	defer t.client.DHT().BeginRead()() // until the file is among the open ones, which a collection spares
	switch _, n, err := t.Read(ctx, w); {
	case err != nil:
		return nil, err
	case n.IsDir():
		return nil, errs.IsDir
	case n.Type != TypeFile:
		return nil, errs.Invalid
	case !flags.Truncate && len(n.Contents) > 0 && !t.client.Wrote(n.Contents[0].Dot):
		t.client.ProbeMissing(ctx, w.ID, n)
	}
	if flags.Write {
		t.client.Journal().Reopened(w.ID)
	}
	handle, err := t.files.Open(ctx, w.ID, t.mount, t.leased)
	if err != nil {
		return nil, err
	}
	h := &File{Handle: handle, fs: fs}
	return h.truncateIf(ctx, flags.Truncate)
}

// openCompanion opens the companion that has an ID. One that has been removed shows as empty and nameless.
func (fs *FS) openCompanion(ctx context.Context, id ID, write bool) (h *File, exists bool, err error) {
	name, err := fs.tree.files.CompanionName(id)
	if err == nil {
		h, err = fs.open(ctx, want{ID: name.File}, OpenFlags{Write: write})
	}
	if err != nil {
		return nil, false, err
	}
	s := h.Shared.State().Companion(name.Suffix)
	if exists = s != nil && s.Name == name; !exists {
		s = openfile.NewCompanion(name)
	}
	h.SwitchTo(s)
	return h, exists, nil
}

// truncateIf is the last step of an open. After an error the handle is released.
func (h *File) truncateIf(ctx context.Context, truncate bool) (*File, error) {
	if truncate {
		if _, err := h.SetAttr(ctx, Change{Size: new(int64)}); err != nil {
			h.Shared.Release()
			return nil, err
		}
	}
	return h, nil
}

// Stat returns the attributes as this node last saw them. A companion's may not be cached, as no Watch reports them.
func (h *File) Stat() Attr {
	f, s := h.Shared, h.Shared.State()
	a := h.fs.attr(f.ID, s.Inode)
	if f.UnlinkedSince(s.Inode) {
		a.Nlink = 0
	}
	if !h.Stream.IsCompanion() {
		return a
	}
	a.ID, a.Size = h.fs.tree.files.CompanionID(h.Stream.Name), h.Stream.Size()
	a.Ino, a.Allocated, a.Nlink, a.Valid = h.fs.ino(a.ID), a.Size, 1, time.Time{}
	if s.Companion(h.Stream.Name.Suffix) != h.Stream {
		a.Nlink = 0
	}
	if h.Scratch() {
		a.Content = 1 // it changes only through the one mount's pages
	}
	return a
}

// SetAttr changes attributes. A new size, and the times of a changed file, are published with its data.
func (h *File) SetAttr(ctx context.Context, c Change) (Attr, error) {
	ctx = journal.Begin(ctx)
	if c.Size != nil {
		if err := h.Truncate(ctx, *c.Size); err != nil {
			return Attr{}, err
		}
	}
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	inDraft, err := h.Shared.SetTimes(limited, c.applyTimes)
	if inDraft {
		c.Atime, c.Mtime = nil, nil
	}
	// SQLite gives each new companion its database's owner and mode, which it has already.
	if err == nil && (!h.Stream.IsCompanion() || c.differs(h.Stat())) {
		err = h.fs.tree.SetAttr(ctx, h.Shared.ID, c)
	}
	if err == nil {
		err = h.Shared.Refresh(limited)
	}
	return h.Stat(), err
}
