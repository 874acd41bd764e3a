//go:build cgo && (darwin || (linux && fuse3))

package mount

import (
	"errors"

	"golang.org/x/sys/unix"

	"p2pfs/internal/mount/cgofs"
)

func (p *Point) adopt(h *cgofs.Host) {
	// cgofuse can't ask the kernel for changed pages, but a program can.
	p.flush = func() (failed error) {
		for path, writes := range h.OpenFiles() {
			if !writes {
				continue
			}
			fd, err := unix.Open(p.dir+path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0)
			if err == nil {
				err = errors.Join(unix.Fsync(fd), unix.Close(fd))
			}
			failed = errors.Join(failed, err)
		}
		return failed
	}
}
