package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/vfs"
)

func (a *adapter) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	code := a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *openFile) (err error) {
		f.node.pages.fill()
		n, err = f.Read(ctx, buf[:in.Size], int64(in.Offset))
		f.node.pages.saw(f.Stat().Content)
		return err
	})
	if !code.Ok() {
		return nil, code
	}
	return fuse.ReadResultData(buf[:n]), code
}

func (a *adapter) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	off, mapped := int64(in.Offset), in.WriteFlags&fuse.WRITE_CACHE != 0
	switch {
	case mapped: // nobody would write these pages again
		interrupt = nil
	case in.Flags&unix.O_APPEND != 0: // the kernel's idea of the end may be old
		off = vfs.Append
	}
	return uint32(len(data)), a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *openFile) error {
		if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := a.clearSetID(ctx, f.node, f.File); err != nil {
				return err
			}
		}
		err := f.Write(ctx, data, off)
		if f.direct && !mapped {
			a.renew(f.node, 0)
			return err
		}
		size := f.Stat().Size
		f.node.pages.fill()
		f.node.pages.changed(size)
		if off == vfs.Append && size != int64(in.Offset)+int64(len(data)) {
			a.dropLater(f.node)
		}
		return err
	})
}

func (a *adapter) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *openFile) error { return f.Sync(ctx) })
}

func (a *adapter) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zero = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zero|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	flags := vfs.AllocateFlags{KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0, Zero: in.Mode&zero != 0}
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *openFile) error {
		defer func() { f.node.pages.changed(f.Stat().Size) }()
		return f.Allocate(ctx, int64(in.Offset), int64(in.Length), flags)
	})
}

func (a *adapter) Lseek(interrupt <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	switch {
	case in.Whence != unix.SEEK_DATA && in.Whence != unix.SEEK_HOLE:
		return fuse.EINVAL
	case int64(in.Offset) < 0:
		return fuse.Status(unix.ENXIO)
	}
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *openFile) error {
		off, err := f.Seek(ctx, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(off)
		return err
	})
}
