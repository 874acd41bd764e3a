package mount

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// What the kernel may keep without asking again: nothing, since another node
// may change anything at any time.
const (
	entryTimeout    time.Duration = 0
	negativeTimeout time.Duration = 0
	attrTimeout     time.Duration = 0
	openCaching     uint32        = 0 // without FOPEN_KEEP_CACHE, an open drops the file's pages
)

// adapter answers the kernel's requests. Those that it leaves to the embedded
// default get ENOSYS, and the kernel then does without, or keeps locks by itself.
type adapter struct {
	fuse.RawFileSystem
	fs       *vfs.FS
	log      *slog.Logger
	logLimit *rate.Limiter
	calls    *calls
	nodes    *nodes
	files    handles[openFile]
	dirs     handles[cursor]
}

func newAdapter(fs *vfs.FS, log *slog.Logger) *adapter {
	return &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		fs:            fs, log: log, logLimit: rate.NewLimiter(1, 20),
		calls: newCalls(), nodes: newNodes(fs.Root()),
	}
}

// do runs one request. With a nil interrupt, nothing cancels it.
func (a *adapter) do(interrupt <-chan struct{}, h *fuse.InHeader, op func(context.Context) error) fuse.Status {
	err := a.calls.run(interrupt, h.Pid, op)
	code := status(err)
	if (code == fuse.EIO || code == fuse.Status(unix.ENOSPC)) && a.logLimit.Allow() {
		a.log.Warn("a request failed", "opcode", h.Opcode, "err", err)
	}
	return code
}

// onNode runs a request about the header's inode.
func (a *adapter) onNode(interrupt <-chan struct{}, h *fuse.InHeader, op func(context.Context, vfs.ID) error) fuse.Status {
	return a.do(interrupt, h, func(ctx context.Context) error {
		n := a.nodes.find(h.NodeId)
		if n == nil {
			return refusal(unix.ESTALE)
		}
		err := op(ctx, n.id)
		// The file was replaced since its lookup. ESTALE has the kernel
		// look the name up again, where ENOENT would deny that it exists.
		if err != nil && !n.dir && errs.KindOf(err) == errs.NotExist {
			return refusal(unix.ESTALE)
		}
		return err
	})
}

// onFile runs a request about an open file.
func (a *adapter) onFile(interrupt <-chan struct{}, h *fuse.InHeader, handle uint64, op func(context.Context, *vfs.File) error) fuse.Status {
	return a.do(interrupt, h, func(ctx context.Context) error {
		f := a.files.find(handle)
		if f == nil {
			return refusal(unix.EBADF)
		}
		return op(ctx, f.File)
	})
}

// close releases the files that the kernel didn't: it drops its queue as it unmounts.
func (a *adapter) close() {
	a.calls.close()
	for handle := range a.files.all() {
		a.release(context.Background(), handle)
	}
}

func (a *adapter) release(ctx context.Context, handle uint64) {
	f := a.files.take(handle)
	if f == nil {
		return
	}
	if err := f.Release(ctx); err != nil {
		a.log.Error("a file's last changes weren't published at its close", "err", err)
	}
}

func (a *adapter) Forget(number, lookups uint64) { a.nodes.forget(number, lookups) }

func (a *adapter) StatFs(interrupt <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return a.do(interrupt, h, func(context.Context) error {
		const unit = 4096
		space := a.fs.Space()
		total, free := uint64(max(space.Total, 0))/unit, uint64(max(space.Free, 0))/unit
		// Only space limits the number of inodes.
		*out = fuse.StatfsOut{
			Bsize: unit, Frsize: unit, NameLen: 255,
			Blocks: total, Bfree: free, Bavail: free, Files: total, Ffree: free,
		}
		return nil
	})
}
