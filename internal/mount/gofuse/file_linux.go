package gofuse

import (
	"cmp"
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

func openFlags(flags uint32) vfs.OpenFlags {
	truncate := flags&unix.O_TRUNC != 0
	return vfs.OpenFlags{Write: truncate || flags&unix.O_ACCMODE != unix.O_RDONLY, Truncate: truncate}
}

// opened never sets FOPEN_NOFLUSH: closing any handle must drop the process's fcntl locks.
func (a *adapter) opened(n *inode, file *vfs.File, flags uint32, out *fuse.OpenOut) *fileHandle {
	f := &fileHandle{inode: n, openFile: openFile{File: file, all: &n.open, access: flags & unix.O_ACCMODE, syncs: flags&unix.O_DSYNC != 0}}
	f.locks.owners, f.locks.released = map[uint64]struct{}{}, make(chan struct{})
	attr := file.Stat()
	if isDirect(flags, attr.Size, a.mapsDirect) {
		f.direct = true
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	// Left to the kernel, the drop could come after a second open has kept the pages.
	if attr.Content != 0 {
		a.cache.keepPages(n, attr.Content)
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	} else {
		n.pages.changed(attr.Size)
	}
	n.open.add(&f.openFile)
	out.Fh = a.files.add(f)
	return f
}

func (a *adapter) Open(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return a.onInode(interrupt, &in.InHeader, func(ctx context.Context, n *inode) error {
		f, err := a.FS.Open(ctx, n.id, openFlags(in.Flags))
		if errors.Is(err, vfs.ErrStale) {
			return fuseutil.ErrLookUpAgain
		} else if err != nil {
			return err
		}
		if in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
			if err := a.clearSetID(ctx, n, f); err != nil {
				return cmp.Or(err, f.Release(ctx))
			}
		}
		a.opened(n, f, in.Flags, out)
		return nil
	})
}

func (a *adapter) Create(interrupt <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return a.onInode(interrupt, &in.InHeader, func(ctx context.Context, dir *inode) error {
		flags := openFlags(in.Flags)
		flags.Exclusive = in.Flags&unix.O_EXCL != 0
		spec := vfs.Spec{Mode: vfs.TypeFile | in.Mode&^vfs.TypeMask, UID: in.Uid, GID: in.Gid}
		began := a.cache.begin()
		f, attr, err := a.CreateFile(ctx, dir.id, name, spec, flags)
		if err != nil {
			return err
		}
		n, again := a.enter(place{dir, name}, attr, &out.EntryOut)
		handle := a.opened(n, f, in.Flags, &out.OpenOut)
		if !again && a.cache.prepareAttrReply(n, attr) {
			handle.created.Store(true)
			out.SetAttrTimeout(a.cache.createdTimeout(n, began, attr.Valid))
		}
		out.SetEntryTimeout(a.cache.nameTimeout(dir, name, began, attr.NameValid, false))
		return nil
	})
}

// Flush can't be interrupted, since close(2) can't be tried again.
func (a *adapter) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return a.onFile(nil, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) error {
		f.closed.Store(true)
		flushed := f.Flush(ctx)
		unlocked := f.unlockAtClose(ctx, in.LockOwner) // a close that fails ends the locks too
		return cmp.Or(flushed, unlocked)
	})
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	a.do(nil, &in.InHeader, func(ctx context.Context) error {
		a.release(ctx, in.Fh)
		return nil
	})
}

func (a *adapter) release(ctx context.Context, handle uint64) {
	f := a.files.take(handle)
	if f == nil {
		return
	}
	f.releasing.Store(true)
	defer f.all.remove(&f.openFile)
	defer close(f.locks.released)
	a.ReleaseFile(ctx, f.File)
}

func (a *adapter) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	code := a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) (err error) {
		f.inode.pages.fill()
		n, err = f.Read(ctx, buf[:in.Size], int64(in.Offset))
		f.inode.pages.saw(f.Stat().Content)
		return err
	})
	if !code.Ok() {
		return nil, code
	}
	return fuse.ReadResultData(buf[:n]), code
}

func (a *adapter) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	mapped := in.WriteFlags&fuse.WRITE_CACHE != 0
	appends := !mapped && in.Flags&unix.O_APPEND != 0
	if mapped { // nobody would write these pages again
		interrupt = nil
	}
	return uint32(len(data)), a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) (err error) {
		if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := a.clearSetID(ctx, f.inode, f.File); err != nil {
				return err
			}
		}
		offset := int64(in.Offset)
		switch {
		case appends: // the kernel's idea of the end may be old
			err = f.inode.appends.write(ctx, &f.openFile, in, data)
		case mapped:
			err = f.inode.direct.writeBack(data, offset, func(pages []byte) error {
				if f.inode.open.mayMissClose() {
					return f.WriteClosed(ctx, pages, offset)
				}
				return f.write(ctx, in, pages, offset)
			})
		case f.direct:
			defer f.inode.direct.begin(data, offset)()
			err = f.write(ctx, in, data, offset)
			f.inode.pages.changed(f.Stat().Size)
		default:
			err = f.write(ctx, in, data, offset)
		}
		if f.direct && !mapped {
			a.cache.keepPages(f.inode, 0)
			return err
		}
		size := f.Stat().Size
		f.inode.pages.fill()
		f.inode.pages.changed(size)
		if appends && size != offset+int64(len(data)) {
			a.cache.dropPagesLater(f.inode)
		}
		return err
	})
}

func (a *adapter) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) error { return f.Sync(ctx) })
}

func (a *adapter) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zero = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zero|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	flags := vfs.AllocateFlags{KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0, Zero: in.Mode&zero != 0}
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) error {
		defer func() { f.inode.pages.changed(f.Stat().Size) }()
		err := f.Allocate(ctx, int64(in.Offset), int64(in.Length), flags)
		if err == nil && f.syncs { // as ext4 and XFS do
			err = f.Sync(ctx)
		}
		return err
	})
}

func (a *adapter) Lseek(interrupt <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	switch {
	case in.Whence != unix.SEEK_DATA && in.Whence != unix.SEEK_HOLE:
		return fuse.EINVAL
	case int64(in.Offset) < 0:
		return fuse.Status(unix.ENXIO)
	}
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *fileHandle) error {
		off, err := f.Seek(ctx, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(off)
		return err
	})
}
