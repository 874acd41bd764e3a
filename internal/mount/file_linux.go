package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/vfs"
)

type openFile struct {
	*vfs.File
	node     uint64
	writable bool
}

func openFlags(flags uint32) vfs.OpenFlags {
	truncate := flags&unix.O_TRUNC != 0
	return vfs.OpenFlags{Write: truncate || flags&unix.O_ACCMODE != unix.O_RDONLY, Truncate: truncate}
}

func (a *adapter) Open(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, id vfs.ID) error {
		flags := openFlags(in.Flags)
		f, err := a.fs.Open(ctx, id, flags)
		if err != nil {
			return err
		}
		out.Fh, out.OpenFlags = a.files.add(&openFile{f, in.NodeId, flags.Write}), openCaching
		if !flags.Write {
			out.OpenFlags |= fuse.FOPEN_NOFLUSH
		}
		return nil
	})
}

// Create asks for a flush even of a read-only open, since the file may be new.
func (a *adapter) Create(interrupt <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, dir vfs.ID) error {
		flags := openFlags(in.Flags)
		flags.Exclusive = in.Flags&unix.O_EXCL != 0
		spec := vfs.Spec{Mode: vfs.TypeFile | in.Mode&^vfs.TypeMask, UID: in.Uid, GID: in.Gid}
		f, attr, err := a.fs.Create(ctx, dir, name, spec, flags)
		if err := a.enter(&out.EntryOut)(attr, err); err != nil {
			return err
		}
		out.Fh, out.OpenFlags = a.files.add(&openFile{f, out.NodeId, flags.Write}), openCaching
		return nil
	})
}

func (a *adapter) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	code := a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) (err error) {
		n, err = f.Read(ctx, buf[:in.Size], int64(in.Offset))
		return err
	})
	if !code.Ok() {
		return nil, code
	}
	return fuse.ReadResultData(buf[:n]), code
}

func (a *adapter) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	off := int64(in.Offset)
	switch {
	case in.WriteFlags&fuse.WRITE_CACHE != 0: // mapped pages, which nobody would write again
		interrupt = nil
	case in.Flags&unix.O_APPEND != 0: // the kernel's idea of the end may be old
		off = vfs.Append
	}
	return uint32(len(data)), a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) error {
		return f.Write(ctx, data, off)
	})
}

// Flush can't be interrupted, since close(2) can't be tried again.
func (a *adapter) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return a.onFile(nil, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) error { return f.Flush(ctx) })
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	a.do(nil, &in.InHeader, func(ctx context.Context) error {
		a.release(ctx, in.Fh)
		return nil
	})
}

func (a *adapter) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) error { return f.Sync(ctx) })
}

func (a *adapter) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zero = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zero|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	flags := vfs.AllocateFlags{KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0, Zero: in.Mode&zero != 0}
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) error {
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
	return a.onFile(interrupt, &in.InHeader, in.Fh, func(ctx context.Context, f *vfs.File) error {
		off, err := f.Seek(ctx, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(off)
		return err
	})
}
