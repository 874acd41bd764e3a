// Package gofuse shows a vfs.FS on Linux, through go-fuse. It lets the kernel cache
// names, attributes, listings and pages for as long as vfs allows, and takes them
// back when a lease is recalled. It imports vfs, fuseutil, procfs and small leaves.
//
// An adapter has a method for each kind of request. Below it are inodes, the table of
// what the kernel remembers; cache, which hands out and recalls timeouts; and calls.
package gofuse

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

// Server serves one mount.
type Server struct {
	adapter *adapter
	fuse    *fuse.Server
	ended   chan struct{}
}

// Mount shows fs at dir. It calls mounted once the kernel has the mount, before the first request.
func Mount(dir string, fs *vfs.FS, opts fuseutil.Options, mounted func() bool) (*Server, error) {
	a := newAdapter(fs, opts)
	server, err := fuse.NewServer(a, dir, a.mountOptions(fs.ReadOnly()))
	if os.Geteuid() == 0 && errors.Is(err, unix.EPERM) {
		return nil, errs.New(errs.NotPermitted, "can't mount on %q: this root may not mount; start the container with --cap-add SYS_ADMIN", dir)
	} else if err != nil {
		return nil, errs.New(errs.IO, "can't mount on %q: %s; try a folder of your own on a local disk", dir, strings.TrimSpace(err.Error()))
	}
	mounted()
	s := &Server{a, server, make(chan struct{})}
	go func() {
		defer close(s.ended)
		server.Serve()
	}()
	// This only turns poll off. It fails if the top directory can't be read
	// yet, which is no reason to give up the mount.
	if err := server.WaitMount(); err != nil {
		a.Log.Warn("the top directory can't be read yet", "err", err)
	}
	return s, nil
}

func (a *adapter) mountOptions(readOnly bool) *fuse.MountOptions {
	o := &fuse.MountOptions{
		Name: fuseutil.Subtype, FsName: a.Name, AllowOther: a.AllowOther,
		Options:           []string{"default_permissions", "nosuid", "nodev"},
		DirectMountStrict: os.Geteuid() == 0, DirectMountFlags: unix.MS_NOSUID | unix.MS_NODEV,

		MaxWrite: maxWrite, DisableSplice: true, // a pipe can't hold that much
		MaxBackground: 32, MaxInflightRequestBytes: 256 << 20,
		EnableLocks:       true,
		ExtraCapabilities: fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_READDIRPLUS_AUTO,
		// It would cost a GETATTR for each read(2). The adapter drops stale pages itself.
		DisabledCapabilities: fuse.CAP_AUTO_INVAL_DATA,

		Logger: slog.NewLogLogger(a.Log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			a.LogPanic(cause)
			return fuse.EIO
		},
	}
	if readOnly {
		o.Options = append(o.Options, "ro")
		o.DirectMountFlags |= unix.MS_RDONLY
	}
	return o
}

// Ended is closed once the kernel has let go of the mount.
func (s *Server) Ended() <-chan struct{} { return s.ended }

// WriteBack has the kernel hand over pages that were changed through mmap.
// Invalidating a file waits for them, which syncfs doesn't on every kernel.
func (s *Server) WriteBack() {
	for _, f := range s.adapter.files.all() {
		if mappable(&f.openFile) {
			s.adapter.cache.kernel.dropPages(f.inode.number)
		}
	}
}

// OpenFiles returns how many files programs have open.
func (s *Server) OpenFiles() int { return len(s.adapter.files.all()) }

// Close refuses further requests, and releases the files that the kernel didn't: it drops its queue as it unmounts.
func (s *Server) Close() {
	a := s.adapter
	a.calls.close()
	a.unwatch()
	for handle := range a.files.all() {
		a.release(context.Background(), handle)
	}
}
