package gofuse

import (
	"context"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

// adapter answers the kernel's requests. Those that it leaves to the embedded
// default get ENOSYS, and the kernel then does without.
type adapter struct {
	fuse.RawFileSystem
	fuseutil.Base
	calls  *calls
	inodes *inodes
	files  handles[fileHandle]
	dirs   handles[dirHandle]
	earned earned

	// Init sets these.
	cache      cache
	unwatch    func()
	mapsDirect bool // the kernel can map a handle that has FOPEN_DIRECT_IO
}

func newAdapter(fs *vfs.FS, opts fuseutil.Options) *adapter {
	return &adapter{RawFileSystem: fuse.NewDefaultRawFileSystem(), Base: fuseutil.NewBase(fs, opts), calls: newCalls(), inodes: newInodes(fs.Root())}
}

// Init comes before any request.
func (a *adapter) Init(server *fuse.Server) {
	a.cache.kernel, a.cache.inodes = connect(server), a.inodes
	a.mapsDirect = server.KernelSettings().Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0
	a.unwatch = a.FS.Watch(a.cache.recall)
}

// do runs one request. With a nil interrupt, nothing cancels it.
func (a *adapter) do(interrupt <-chan struct{}, h *fuse.InHeader, op func(context.Context) error) fuse.Status {
	began := time.Now()
	err := a.calls.run(interrupt, h.Pid, op)
	code := Status(err)
	failed := code == fuse.EIO || code == fuse.Status(unix.ENOSPC)
	if a.Meter != nil {
		a.Meter(opName(h.Opcode), time.Since(began), failed)
	}
	if failed {
		a.LogFailure(err, "op", opName(h.Opcode))
	}
	return code
}

// onID is onInode for a request that needs only the inode's ID.
func (a *adapter) onID(interrupt <-chan struct{}, h *fuse.InHeader, op func(context.Context, vfs.ID) error) fuse.Status {
	return a.onInode(interrupt, h, func(ctx context.Context, n *inode) error { return op(ctx, n.id) })
}

// onInode runs a request about the header's inode.
func (a *adapter) onInode(interrupt <-chan struct{}, h *fuse.InHeader, op func(context.Context, *inode) error) fuse.Status {
	return a.do(interrupt, h, func(ctx context.Context) error {
		n := a.inodes.find(h.NodeId)
		if n == nil {
			return fuseutil.ErrLookUpAgain
		}
		err := op(ctx, n)
		if changes(h.Opcode) {
			a.cache.changed(n)
		}
		// The file was replaced since its lookup, and ENOENT would deny that its name exists.
		if err != nil && !n.dir && errs.KindOf(err) == errs.NotExist {
			return fuseutil.ErrLookUpAgain
		}
		return err
	})
}

// onFile runs a request about an open file.
func (a *adapter) onFile(interrupt <-chan struct{}, h *fuse.InHeader, handle uint64, op func(context.Context, *fileHandle) error) fuse.Status {
	return a.do(interrupt, h, func(ctx context.Context) error {
		f := a.files.find(handle)
		if f == nil {
			return fuseutil.Refusal(unix.EBADF)
		}
		if f.created.Swap(false) {
			a.cache.arrived(f.inode)
		}
		return op(ctx, f)
	})
}

// opNames are by the kernel's opcodes, of which go-fuse exports none. Variants of a request share a name.
var opNames = [...]string{
	1: "lookup", 3: "getattr", 4: "setattr", 5: "readlink", 6: "symlink", 8: "mknod", 9: "mkdir", 10: "unlink", 11: "rmdir",
	12: "rename", 13: "link", 14: "open", 15: "read", 16: "write", 17: "statfs", 18: "release", 20: "fsync",
	21: "setxattr", 22: "getxattr", 23: "listxattr", 24: "removexattr", 25: "flush", 27: "opendir", 28: "readdir",
	29: "releasedir", 30: "fsyncdir", 31: "getlk", 32: "setlk", 33: "setlkw", 35: "create", 43: "fallocate",
	44: "readdir", 45: "rename", 46: "lseek", 47: "copy_file_range",
}

func opName(opcode uint32) string {
	if opcode < uint32(len(opNames)) && opNames[opcode] != "" {
		return opNames[opcode]
	}
	return "other"
}

// changes reports whether a request may change a directory that its header names.
func changes(opcode uint32) bool {
	switch opName(opcode) {
	case "setattr", "symlink", "mknod", "mkdir", "unlink", "rmdir", "rename", "link", "setxattr", "removexattr", "create":
		return true
	}
	return false
}

// errnos leaves out the other kinds that are EIO: Unreachable, Busy, Corrupt and any new one.
var errnos = map[errs.Kind]unix.Errno{
	errs.IO:           unix.EIO,
	errs.Denied:       unix.EACCES,
	errs.NoSpace:      unix.ENOSPC,
	errs.Interrupted:  unix.EINTR,
	errs.Invalid:      unix.EINVAL,
	errs.NotExist:     unix.ENOENT,
	errs.Exist:        unix.EEXIST,
	errs.NotDir:       unix.ENOTDIR,
	errs.IsDir:        unix.EISDIR,
	errs.NotEmpty:     unix.ENOTEMPTY,
	errs.NameTooLong:  unix.ENAMETOOLONG,
	errs.ReadOnly:     unix.EROFS,
	errs.NoAttr:       unix.ENODATA,
	errs.NoData:       unix.ENXIO,
	errs.TooBig:       unix.EFBIG,
	errs.ValueTooBig:  unix.E2BIG,
	errs.TooManyLinks: unix.EMLINK,
	errs.NotPermitted: unix.EPERM,
	errs.Unsupported:  unix.ENOTSUP,
	errs.WouldBlock:   unix.EAGAIN,
	errs.NoLock:       unix.ENOLCK,
}

// Status returns what a program is told of err.
func Status(err error) fuse.Status { return fuse.Status(fuseutil.Errno(err, errnos)) }
