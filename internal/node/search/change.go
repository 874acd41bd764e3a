package search

import (
	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/wire"
)

// State is what the index has of an inode. Only the top and those with Places have the fields after those.
type State struct {
	ID     pkb.ID
	Type   uint32
	Vector pkb.Vector
	Places []inode.Place

	Modified inode.Time
	// These differ whenever a file's bytes do, a directory's entries, and the other attributes.
	Content, Entries, Attributes uint64
}

// Change is an inode whose entry in the index has been replaced.
type Change struct {
	Old, New State
	// Inode and Writer are those of the latest version. Inode is nil if none is left.
	Inode  *inode.Inode
	Writer pkb.Actor
}

func (e *entry) state() State {
	return State{e.ID, e.Type, e.Vector, e.Places, e.Modified, e.Content, e.Entries, e.Attributes}
}

func attributesOf(n *inode.Inode) uint64 {
	values := []any{n.Access.Latest(), n.Times.Latest().Atime}
	for _, x := range n.Xattrs {
		values = append(values, x.Value)
	}
	return hashOf(wire.Encode(values))
}

// revision is an inode's next entry, with what it was made from, if anything.
type revision struct {
	entry
	inode  *inode.Inode
	writer pkb.Actor
}
