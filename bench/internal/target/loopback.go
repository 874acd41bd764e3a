//go:build linux

package target

import (
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

func (in *Instance) loopback() error {
	disk, dir := in.path("disk"), in.path("mnt")
	if err := os.Mkdir(disk, 0o755); err != nil {
		return err
	}
	if _, err := in.mount("the loopback server", dir, in.self("loopback", disk, dir)); err != nil {
		return err
	}
	return in.plain(dir)
}

// serveLoopback shows disk at dir. The kernel may cache names and attributes
// for long, but has no passthrough, which a network file system couldn't use.
func serveLoopback(disk, dir string) error {
	root, err := fs.NewLoopbackRoot(disk)
	if err != nil {
		return err
	}
	long := time.Hour
	server, err := fs.Mount(dir, root, &fs.Options{
		EntryTimeout: &long, AttrTimeout: &long, NegativeTimeout: &long,
		MountOptions: fuse.MountOptions{
			DirectMount: true, DisableXAttrs: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
			MaxWrite: 1 << 20, DisableSplice: true,
		},
	})
	if err != nil {
		return err
	}
	server.Wait()
	return nil
}
