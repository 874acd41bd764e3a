package mount

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// Point is a mounted folder.
type Point struct {
	host    host
	dir     string
	adapter *adapter
	server  *fuse.Server
	entry   *mountinfo.Info // nil if the mount table doesn't show it
	// abort ends this connection when written to, and never a later one with
	// its number. It is nil where fusectl isn't mounted.
	abort *os.File

	unmounting sync.Mutex
	ending     sync.Once
	done       chan struct{}
}

// Mount shows fs at dir, which must pass Prepare's checks.
func Mount(dir string, fs *vfs.FS, opts Options) (*Point, error) {
	h := thisHost()
	dir, err := h.prepare(dir, opts)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(opts.Log, slog.New(slog.DiscardHandler)).With("mount", dir)
	p := &Point{host: h, dir: dir, adapter: newAdapter(fs, log, opts.AllowOther), done: make(chan struct{})}
	server, err := fuse.NewServer(p.adapter, dir, fuseOptions(h, fs.ReadOnly(), opts, log))
	if h.root && errors.Is(err, unix.EPERM) {
		return nil, errs.New(errs.NotPermitted, "can't mount on %q: this root may not mount; start the container with --cap-add SYS_ADMIN", dir)
	} else if err != nil {
		return nil, errs.New(errs.IO, "can't mount on %q: %s; try a folder of your own on a local disk", dir, strings.TrimSpace(err.Error()))
	}
	p.server = server
	if p.entry, _ = mountAt(dir); p.entry != nil {
		p.abort, _ = os.OpenFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", p.entry.Minor), os.O_WRONLY, 0)
	}
	go func() {
		server.Serve()
		p.end()
	}()
	// This only turns poll off. It fails if the top directory can't be read
	// yet, which is no reason to give up the mount.
	if err := server.WaitMount(); err != nil {
		log.Warn("the top directory can't be read yet", "err", err)
	}
	return p, nil
}

func fuseOptions(h host, readOnly bool, opts Options, log *slog.Logger) *fuse.MountOptions {
	o := &fuse.MountOptions{
		Name: subtype, FsName: cmp.Or(opts.Name, subtype), AllowOther: opts.AllowOther,
		Options:           []string{"default_permissions", "nosuid", "nodev"},
		DirectMountStrict: h.root, DirectMountFlags: unix.MS_NOSUID | unix.MS_NODEV,

		MaxWrite: 1 << 20, DisableSplice: true, // a pipe can't hold that much
		MaxBackground: 32, MaxInflightRequestBytes: 256 << 20,
		DisableReadDirPlus: true, EnableLocks: true,
		ExtraCapabilities: fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		// It would cost a GETATTR for each read(2). The adapter drops stale pages itself.
		DisabledCapabilities: fuse.CAP_AUTO_INVAL_DATA,

		Logger: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			log.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
			return fuse.EIO
		},
	}
	if readOnly {
		o.Options = append(o.Options, "ro")
		o.DirectMountFlags |= unix.MS_RDONLY
	}
	return o
}

// Done is closed once the mount has gone, by any means, and its files are released.
func (p *Point) Done() <-chan struct{} { return p.done }

// Unmount takes the folder away. It refuses one that is in use, unless force is
// set: then those programs get errors, and what they wrote is kept. It waits a
// few seconds for Done, and does nothing to a mount that has gone.
func (p *Point) Unmount(force bool) error {
	p.unmounting.Lock()
	defer p.unmounting.Unlock()
	if p.goneWithin(0) {
		return nil
	}
	err := p.detach(force)
	if err != nil && !force {
		return err
	}
	// A bind mount, a container or a lazy umount may hold the connection open.
	if force || !p.goneWithin(time.Second) {
		if p.abort != nil {
			_, _ = p.abort.WriteString("1") // without it, requests are still refused
		}
		go p.end()
		p.goneWithin(5 * time.Second)
	}
	return err
}

func (p *Point) detach(force bool) error {
	top, err := mountAt(p.dir)
	if err != nil {
		return err
	}
	if top == nil || p.entry != nil && (top.Major != p.entry.Major || top.Minor != p.entry.Minor) {
		if force || p.goneWithin(time.Second) {
			return nil
		}
		return errs.New(errs.IO, "the mount on %q is in use, though it was detached, moved or covered; close its files, or run `p2pfs stop`", p.dir)
	}
	// A program that has just ended may hold the mount a moment longer.
	for wait := 5 * time.Millisecond; ; wait *= 2 {
		if err = p.host.unmount(p.dir, false); !errors.Is(err, unix.EBUSY) || wait > 100*time.Millisecond {
			break
		}
		time.Sleep(wait)
	}
	if err != nil && force {
		_ = within(2*time.Second, p.writeBack) // the unmount goes ahead regardless
		err = p.host.unmount(p.dir, true)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		return errs.New(errs.IO, "%q is busy: a program has a file open there or works in it; close that (`fuser -vm` names it) and try again", p.dir)
	}
	return errs.New(errs.IO, "can't unmount %q: %w", p.dir, err)
}

// writeBack has the kernel hand over pages that were changed through mmap.
// Invalidating a file waits for them, which syncfs doesn't on every kernel.
func (p *Point) writeBack() error {
	for _, f := range p.adapter.files.all() {
		if mappable(f) {
			p.server.InodeNotify(f.node.number, 0, 0)
		}
	}
	return nil
}

func (p *Point) end() {
	p.ending.Do(func() {
		p.adapter.close()
		if p.abort != nil {
			_ = p.abort.Close()
		}
		close(p.done)
	})
}

func (p *Point) goneWithin(limit time.Duration) bool {
	select {
	case <-p.done:
	case <-time.After(limit):
	}
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}
