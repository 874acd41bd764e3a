package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/vfs"
)

// enter returns a function that puts the result of a call into out, and counts
// the lookup that the kernel will count.
func (a *adapter) enter(out *fuse.EntryOut) func(vfs.Attr, error) error {
	return func(attr vfs.Attr, err error) error {
		if err == nil {
			out.NodeId = a.nodes.remember(attr.ID, attr.Mode&vfs.TypeMask == vfs.TypeDir)
			out.Attr = kernelAttr(attr)
			out.SetEntryTimeout(entryTimeout)
			out.SetAttrTimeout(attrTimeout)
		}
		return err
	}
}

func (a *adapter) Lookup(interrupt <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	code := a.onNode(interrupt, h, func(ctx context.Context, dir vfs.ID) error {
		return a.enter(out)(a.fs.Lookup(ctx, dir, name))
	})
	if code == fuse.ENOENT { // node 0 says the same, with a timeout
		out.SetEntryTimeout(negativeTimeout)
		return fuse.OK
	}
	return code
}

func (a *adapter) make(interrupt <-chan struct{}, h *fuse.InHeader, name string, spec vfs.Spec, out *fuse.EntryOut) fuse.Status {
	spec.UID, spec.GID = h.Uid, h.Gid
	return a.onNode(interrupt, h, func(ctx context.Context, dir vfs.ID) error {
		return a.enter(out)(a.fs.Make(ctx, dir, name, spec))
	})
}

func (a *adapter) Mkdir(interrupt <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(interrupt, &in.InHeader, name, vfs.Spec{Mode: vfs.TypeDir | in.Mode&^vfs.TypeMask}, out)
}

func (a *adapter) Mknod(interrupt <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(interrupt, &in.InHeader, name, vfs.Spec{Mode: in.Mode, Rdev: in.Rdev}, out)
}

func (a *adapter) Symlink(interrupt <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(interrupt, h, name, vfs.Spec{Mode: vfs.TypeSymlink | 0o777, Target: target}, out)
}

func (a *adapter) Readlink(interrupt <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	code := a.onNode(interrupt, h, func(ctx context.Context, id vfs.ID) (err error) {
		target, err = a.fs.Readlink(ctx, id)
		return err
	})
	return []byte(target), code
}

func (a *adapter) Link(interrupt <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, dir vfs.ID) error {
		file := a.nodes.find(in.Oldnodeid)
		if file == nil {
			return refusal(unix.ESTALE)
		}
		return a.enter(out)(a.fs.Link(ctx, file.id, dir, name))
	})
}

func (a *adapter) Unlink(interrupt <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return a.onNode(interrupt, h, func(ctx context.Context, dir vfs.ID) error { return a.fs.Unlink(ctx, dir, name) })
}

func (a *adapter) Rmdir(interrupt <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return a.onNode(interrupt, h, func(ctx context.Context, dir vfs.ID) error { return a.fs.Rmdir(ctx, dir, name) })
}

func (a *adapter) Rename(interrupt <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return fuse.EINVAL
	}
	flags := vfs.RenameFlags{NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0}
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, fromDir vfs.ID) error {
		toDir := a.nodes.find(in.Newdir)
		if toDir == nil {
			return refusal(unix.ESTALE)
		}
		return a.fs.Rename(ctx, fromDir, from, toDir.id, to, flags)
	})
}
