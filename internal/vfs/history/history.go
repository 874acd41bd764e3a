// Package history is a volume's past. It imports vfs and the layers below.
//
// Replicas keep the versions that an inode has had, for the volume's retention.
// All else is worked out from those when it is asked for:
//
//	archive.go    reading those versions, which all the rest builds on
//	events.go     what has had a path, and when
//	trash.go      what was deleted, from the inodes' tombstones
//	snapshots.go  a snapshot, which names one version of every inode
//	catalog.go    where a member's snapshots are listed
//	view.go       the volume at a time or a snapshot, read-only
//	readable.go   what stands in for a version that can't be opened
//	restore.go    new inodes that share the blocks of old ones
package history

import (
	"fmt"
	"strings"

	"p2pfs/internal/vfs"
)

// History is the past of one volume, for one command, whose Warnings it gathers. It is safe for concurrent use.
type History struct {
	*archive
	volume *vfs.Volume
}

// Of returns a volume's history.
func Of(v *vfs.Volume) *History {
	tree := v.Tree()
	return &History{&archive{tree, tree.Client, &warnings{all: map[string]bool{}}}, v}
}

// Warnings says what the calls so far have passed over, and where their answers may be wrong. Whoever shows an answer must show these.
func (h *History) Warnings() []string { return h.warnings.list() }

// Explain adds the Warnings to an error, as what wasn't found may be in what was passed over.
func (h *History) Explain(err error) error {
	if all := h.Warnings(); err != nil && len(all) > 0 {
		return fmt.Errorf("%w (%s)", err, strings.Join(all, "; "))
	}
	return err
}
