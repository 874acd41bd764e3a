package openfile

import (
	"context"
	"sync/atomic"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/group"
	"p2pfs/internal/vfs/lock"
	"p2pfs/internal/vfs/prefetch"
)

// maxScratch is the size of the index of a WAL with 32 million pages.
const maxScratch = 256 << 20

// Handle reads and writes one stream of an open file. It is safe for concurrent use, and works after unlink and rename.
type Handle struct {
	Shared *File   // the handle has a reference to it
	Stream *Stream // the file's own, or a companion's
	Locks  *lock.Handle

	leasedAppends bool
	wrote         atomic.Bool

	// The file's queue covers these.
	rebases uint64 // the file's count when this handle last opened or read it
	window  prefetch.Window
}

// Open returns a handle of a regular file that has just been read. With leasedAppends,
// its appends are made under the exclusive lease, and so go to the end on all nodes.
func (t *Table) Open(ctx context.Context, id pkb.ID, mount lock.Mount, leasedAppends bool) (*Handle, error) {
	f := t.acquire(id)
	h := &Handle{Shared: f, Stream: &f.own, Locks: f.Locks.Open(ctx, mount), leasedAppends: leasedAppends}
	err := f.lock(ctx)
	if err == nil {
		err = f.catchUp(ctx)
		h.rebases = f.rebases
		f.unlock()
	}
	if err != nil {
		f.Release()
		return nil, err
	}
	return h, nil
}

// SwitchTo makes a new handle of a file one of its companion.
func (h *Handle) SwitchTo(companion *Stream) {
	h.Stream = companion
	h.Locks.SwitchTo(&companion.locks)
}

// Wrote reports whether the handle has changed the file.
func (h *Handle) Wrote() bool { return h.wrote.Load() }

// Scratch reports whether the file's bytes stay on this machine, so that there is no need to write them back.
func (h *Handle) Scratch() bool { return h.Stream.Scratch() }

// Read fills p from an offset, and returns less only at the end of the file.
func (h *Handle) Read(ctx context.Context, p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, errs.Invalid
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	if err := h.Locks.Guard(ctx); err != nil {
		return 0, err
	}
	f := h.Shared
	if err := f.lock(ctx); err != nil {
		return 0, err
	}
	// A view stays as it is, so the turn can end before any block is fetched.
	view, io, n := h.Stream.draft.View(offset, len(p)), f.blocks().IO(), f.state.Inode
	var ahead prefetch.Ahead
	if f.state.spill == nil { // else no replica has some of the blocks
		ahead = h.window.Advance(offset, int64(len(p)), h.Stream.draft.Size())
	}
	h.rebases = f.rebases
	f.unlock()

	if offset == 0 && !h.Stream.IsCompanion() {
		f.table.Prefetch.OnFirstRead(ctx, n)
	}
	f.table.Prefetch.OnRead(ctx, view.Content, len(p), ahead)
	return view.Read(ctx, io, p)
}

// Header returns the first bytes of the file, which tell what kind of database it is.
func (f *File) Header(ctx context.Context) ([]byte, error) {
	if err := f.lock(ctx); err != nil {
		return nil, err
	}
	view, io := f.own.draft.View(0, group.HeaderSize), f.blocks().IO()
	f.unlock()
	header := make([]byte, group.HeaderSize)
	n, err := view.Read(ctx, io, header)
	return header[:n], err
}

// Seek returns the next offset that is in a hole, or that is not.
func (h *Handle) Seek(ctx context.Context, offset int64, hole bool) (int64, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	content, err := h.content(ctx)
	if err != nil {
		return 0, err
	}
	return content.Seek(ctx, h.Shared.table.Client.NewBlocks().IO(), offset, hole)
}

// content returns where the stream has data, with all that has been written.
func (h *Handle) content(ctx context.Context) (inode.Content, error) {
	f := h.Shared
	if err := f.lock(ctx); err != nil {
		return inode.Content{}, err
	}
	defer f.unlock()
	content := h.Stream.draft.View(0, 0).Content
	if h.Scratch() {
		content.Inline = make([]byte, min(content.Size, maxScratch)) // it counts as data
	} else if f.state.Dirty {
		return f.seal(ctx, h.Stream)
	}
	return content, nil
}
