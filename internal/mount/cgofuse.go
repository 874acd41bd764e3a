//go:build windows || (cgo && (darwin || fuse3))

package mount

import (
	"cmp"

	"p2pfs/internal/mount/cgofs"
	"p2pfs/internal/mount/names"
	"p2pfs/internal/vfs"
)

// serve mounts with this build's adapter.
var serve = throughCgofuse(names.Here)

func checkLibrary() error { return cgofs.Check() }

func throughCgofuse(rules names.Rules) func(*Point, *vfs.FS, Options) error {
	return func(p *Point, fs *vfs.FS, opts Options) error {
		h, err := cgofs.Mount(fs, cgofs.Config{
			Dir: p.dir, Name: cmp.Or(opts.Name, subtype), AllowOther: opts.AllowOther, Rules: rules, Log: opts.Log, Visible: p.find,
			Meter: opts.Meter,
		})
		if err != nil {
			return err
		}
		p.release = h.Close
		p.adopt(h)
		go func() {
			<-h.Ended()
			p.end()
		}()
		return nil
	}
}
