package gofuse

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

// enter puts an inode into out, and counts the lookup that the kernel will count.
func (a *adapter) enter(at place, attr vfs.Attr, out *fuse.EntryOut) (n *inode, again bool) {
	if attr.Mode&vfs.TypeMask == vfs.TypeDir {
		n, again = a.inodes.rememberDir(attr.ID, at, a.cache.kernel)
	} else {
		n, again = a.inodes.rememberFile(attr.ID, at)
	}
	out.NodeId, out.Attr = n.number, kernelAttr(attr)
	return n, again
}

func (a *adapter) Lookup(interrupt <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return a.onInode(interrupt, h, func(ctx context.Context, dir *inode) error {
		began, again := a.cache.begin(), false
		attr, err := a.FS.Lookup(ctx, dir.id, name)
		if err == nil {
			if h.Pid == dir.opener.Load() && attr.Mode&vfs.TypeMask != vfs.TypeDir {
				a.earned.add()
			}
			var n *inode
			if n, again = a.enter(place{dir, name}, attr, out); a.cache.prepareAttrReply(n, attr) {
				out.SetAttrTimeout(a.cache.attrTimeout(n, began, attr.Valid))
			}
		} else if errs.KindOf(err) != errs.NotExist { // node 0 says the same, with a timeout
			return err
		}
		out.SetEntryTimeout(a.cache.nameTimeout(dir, name, began, attr.NameValid, again))
		return nil
	})
}

// add runs a request that makes a name.
func (a *adapter) add(interrupt <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut,
	op func(ctx context.Context, dir vfs.ID) (vfs.Attr, error),
) fuse.Status {
	return a.onInode(interrupt, h, func(ctx context.Context, dir *inode) error {
		began := a.cache.begin()
		attr, err := op(ctx, dir.id)
		if err == nil {
			a.enter(place{dir, name}, attr, out)
			out.SetEntryTimeout(a.cache.nameTimeout(dir, name, began, attr.NameValid, false))
		}
		return err
	})
}

func (a *adapter) make(interrupt <-chan struct{}, h *fuse.InHeader, name string, spec vfs.Spec, out *fuse.EntryOut) fuse.Status {
	spec.UID, spec.GID = h.Uid, h.Gid
	return a.add(interrupt, h, name, out, func(ctx context.Context, dir vfs.ID) (vfs.Attr, error) {
		return a.FS.Make(ctx, dir, name, spec)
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
	code := a.onID(interrupt, h, func(ctx context.Context, id vfs.ID) (err error) {
		target, err = a.FS.Readlink(ctx, id)
		return err
	})
	return []byte(target), code
}

func (a *adapter) Link(interrupt <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.add(interrupt, &in.InHeader, name, out, func(ctx context.Context, dir vfs.ID) (vfs.Attr, error) {
		file := a.inodes.find(in.Oldnodeid)
		if file == nil {
			return vfs.Attr{}, fuseutil.ErrLookUpAgain
		}
		return a.FS.Link(ctx, file.id, dir, name)
	})
}

func (a *adapter) Unlink(interrupt <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return a.onID(interrupt, h, func(ctx context.Context, dir vfs.ID) error { return a.FS.Unlink(ctx, dir, name) })
}

func (a *adapter) Rmdir(interrupt <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return a.onID(interrupt, h, func(ctx context.Context, dir vfs.ID) error { return a.FS.Rmdir(ctx, dir, name) })
}

func (a *adapter) Rename(interrupt <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return fuse.EINVAL
	}
	flags := vfs.RenameFlags{NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0}
	return a.onInode(interrupt, &in.InHeader, func(ctx context.Context, fromDir *inode) error {
		toDir := a.inodes.find(in.Newdir)
		if toDir == nil {
			return fuseutil.ErrLookUpAgain
		}
		a.cache.move(fromDir, from, toDir, to)
		if flags.Exchange {
			a.cache.move(toDir, to, fromDir, from)
		}
		defer a.cache.changed(toDir)
		err := a.FS.Rename(ctx, fromDir.id, from, toDir.id, to, flags)
		if err == nil {
			a.inodes.renamed(place{fromDir, from}, place{toDir, to}, flags.Exchange)
		}
		return err
	})
}

func (a *adapter) Forget(number, lookups uint64) { a.inodes.forget(number, lookups) }
