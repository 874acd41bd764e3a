package node

import (
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// Past returns the volume, for its history, trash and snapshots.
func (n *Node) Past() (*vfs.Volume, error) {
	if n.volume == nil {
		return nil, errs.New(errs.Denied, "a storage-only member can't read names: ask on a machine that mounts the volume")
	}
	return n.volume, nil
}
