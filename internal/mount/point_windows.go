package mount

import (
	"os"

	"p2pfs/internal/mount/cgofs"
)

// native is what a Point keeps of WinFsp.
type native struct{ winfsp *cgofs.Host }

func (p *Point) adopt(h *cgofs.Host) { p.winfsp = h }

// find reports whether a new mount shows yet.
func (p *Point) find() bool {
	_, err := os.Stat(p.dir + `\`)
	return err == nil
}

// detach doesn't count open folders, since Explorer keeps some.
func (p *Point) detach(force bool) error {
	if !force && len(p.winfsp.OpenFiles()) > 0 {
		return errBusy(p.dir)
	}
	p.winfsp.Exit()
	return nil
}
