package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"

	"p2pfs/internal/vfs"
)

// ioSize is st_blksize, from which programs size their buffers.
const ioSize = 128 << 10

func kernelAttr(attr vfs.Attr) fuse.Attr {
	out := fuse.Attr{
		Ino: attr.Ino, Mode: attr.Mode, Nlink: attr.Nlink, Rdev: attr.Rdev,
		Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Size:  uint64(attr.Size), Blocks: (uint64(attr.Allocated) + 511) / 512, Blksize: ioSize,
	}
	out.SetTimes(&attr.Atime, &attr.Mtime, &attr.Ctime)
	return out
}

// answer returns a function that puts the result of a call into out.
func answer(out *fuse.AttrOut) func(vfs.Attr, error) error {
	return func(attr vfs.Attr, err error) error {
		if err == nil {
			out.Attr = kernelAttr(attr)
			out.SetTimeout(attrTimeout)
		}
		return err
	}
}

// isDir tells a directory's handle from a file's, which may have the same number.
func (a *adapter) isDir(number uint64) bool {
	n := a.nodes.find(number)
	return n != nil && n.dir
}

func (a *adapter) GetAttr(interrupt <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if in.Flags()&fuse.FUSE_GETATTR_FH != 0 && !a.isDir(in.NodeId) {
		return a.onFile(interrupt, &in.InHeader, in.Fh(), func(_ context.Context, f *vfs.File) error {
			return answer(out)(f.Stat(), nil)
		})
	}
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, id vfs.ID) error {
		return answer(out)(a.fs.Stat(ctx, id))
	})
}

func (a *adapter) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	change := vfs.Change{
		Perm: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()),
		Atime: given(in.GetATime()), Mtime: given(in.GetMTime()),
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	if handle, ok := in.GetFh(); ok && !a.isDir(in.NodeId) {
		return a.onFile(interrupt, &in.InHeader, handle, func(ctx context.Context, f *vfs.File) error {
			return answer(out)(f.SetAttr(ctx, change))
		})
	}
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, id vfs.ID) error {
		return answer(out)(a.fs.SetAttr(ctx, id, change))
	})
}

func given[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}
