//go:build !linux

package mount

import (
	"runtime"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

var errUnsupported = errs.New(errs.Unsupported,
	"mounting is not supported on this system (%s); mount on Linux, or use `p2pfs serve` to store replicas here", runtime.GOOS)

// Point is a mounted folder.
type Point struct{}

// Prepare fails on this system.
func Prepare(string, Options) error { return errUnsupported }

// Mount fails on this system.
func Mount(string, *vfs.FS, Options) (*Point, error) { return nil, errUnsupported }

// Unmount fails on this system.
func (*Point) Unmount(bool) error { return errUnsupported }

// Done is closed, since nothing is mounted.
func (*Point) Done() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}
