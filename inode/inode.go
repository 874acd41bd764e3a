// Package inode is files and directories as data: their encoding, their extents
// and entries, and how concurrent versions merge. It reaches blocks only
// through IO, and imports nothing that knows of a network or a disk.
package inode

import (
	"cmp"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/inode/btree"
)

// File type bits of a mode, as in POSIX.
const (
	TypeMask    = 0o170000
	TypeDir     = 0o040000
	TypeFile    = 0o100000
	TypeSymlink = 0o120000
)

// Inode is one version's body, or the merge of several. A copy is as good as
// the original, as nothing that it points to is changed in place.
type Inode struct {
	Type       uint32           `cbor:"1,keyasint"`
	Born       int64            `cbor:"2,keyasint"` // nanoseconds since 1970
	Rdev       uint32           `cbor:"3,keyasint"`
	Target     string           `cbor:"4,keyasint"` // of a symlink
	Access     Facts[Access]    `cbor:"5,keyasint"`
	Times      Facts[Times]     `cbor:"6,keyasint"`
	Xattrs     Facts[Xattr]     `cbor:"7,keyasint"`
	Links      Facts[Link]      `cbor:"8,keyasint"`
	Tombstones Facts[Tombstone] `cbor:"9,keyasint"`
	Contents   Facts[Content]   `cbor:"10,keyasint"` // more than one is a conflict
	Entries    btree.Map        `cbor:"11,keyasint"` // name to Facts[Entry]
	Clashes    []string         `cbor:"12,keyasint"` // sorted names whose entries name several inodes

	FormerNames Facts[FormerName] `cbor:"13,keyasint,omitempty"`
	// Twins is the directories that entries are being moved from or to, as they had one name with this one.
	Twins Facts[pkb.ID] `cbor:"14,keyasint,omitempty"`
	// Databases is set once any of a directory's entries has been a database's.
	Databases bool `cbor:"15,keyasint,omitempty"`
	// Snapshots is all that a member's catalog has. A catalog is of type 0.
	Snapshots Facts[Snapshot] `cbor:"16,keyasint,omitempty"`
	// FormerTwins is the directories that were deleted into this one.
	FormerTwins Facts[FormerTwin] `cbor:"17,keyasint,omitempty"`

	// These come from the versions' headers.
	Vector pkb.Vector `cbor:"-"`
	Time   int64      `cbor:"-"`

	unknown unknown
}

// Access is who owns an inode, and its permission bits.
type Access struct {
	Perm uint32 `cbor:"1,keyasint"`
	UID  uint32 `cbor:"2,keyasint,omitempty"`
	GID  uint32 `cbor:"3,keyasint,omitempty"`
}

// Time is an instant of any year, as users may set it.
type Time struct {
	_       struct{} `cbor:",toarray"`
	Seconds int64
	Nanos   uint32
}

// Times is the times that users can set. Reading doesn't move Atime.
type Times struct {
	Atime Time `cbor:"1,keyasint"`
	Mtime Time `cbor:"2,keyasint"`
}

// Xattr is an extended attribute.
type Xattr struct {
	Name  string `cbor:"1,keyasint"`
	Value []byte `cbor:"2,keyasint"`
}

// Place is a name in a directory.
type Place struct {
	_      struct{} `cbor:",toarray"`
	Parent pkb.ID
	Name   string
}

// Link mirrors the directory entry that has the same dot.
type Link struct {
	Place Place  `cbor:"1,keyasint"`
	From  *Place `cbor:"2,keyasint,omitempty"` // where a directory was moved from, to undo a cycle
	// Carried is set if resolving a conflict gave the name: it is that name, and those that resolving moved it from.
	Carried []Place `cbor:"3,keyasint,omitempty"`
	// Superseded is the values that a git reference had before this file took its name.
	Superseded []byte `cbor:"4,keyasint,omitempty"`
}

// Tombstone records the removal of an inode's last link.
type Tombstone struct {
	Place  Place     `cbor:"1,keyasint"`
	Saw    []pkb.Dot `cbor:"2,keyasint,omitempty"` // the contents that were meant to go
	Into   *pkb.ID   `cbor:"3,keyasint,omitempty"` // the directory that this one became part of
	Losers []pkb.Dot `cbor:"4,keyasint,omitempty"` // the contents that had lost the name already
}

// FormerName is a name that an inode lost while it had another. Its fact's stamp says when.
// The versions of the directory that had the name may be thinned out of history, or never sent.
type FormerName struct {
	Place Place `cbor:"1,keyasint"`
	// Dot and Since are the stamp of the link.
	Dot   pkb.Dot `cbor:"2,keyasint"`
	Since int64   `cbor:"3,keyasint"`
	// Unlinked is set if it was removed, and not renamed.
	Unlinked bool `cbor:"4,keyasint,omitempty"`
}

// FormerTwin is a directory that was emptied and deleted into another. A writer
// that hadn't heard of that may have added entries, which nothing else leads to.
type FormerTwin struct {
	ID     pkb.ID     `cbor:"1,keyasint"`
	Vector pkb.Vector `cbor:"2,keyasint"` // of its deleted version, which had no entries
}

// Snapshot is an item of a catalog.
type Snapshot struct {
	ID      pkb.ID  `cbor:"1,keyasint"` // tells it from others of its name
	Name    string  `cbor:"2,keyasint"`
	Taken   int64   `cbor:"3,keyasint"`
	Records chb.Ref `cbor:"4,keyasint"` // a block with the Content that lists its versions
	Root    chb.ID  `cbor:"5,keyasint"` // links that block and the keep lists
	// Deleted is set if the fact is only a note of the deletion, and links nothing.
	Deleted bool `cbor:"6,keyasint,omitempty"`
}

// IsDir reports whether n is a directory.
func (n *Inode) IsDir() bool { return n.Type == TypeDir }

// Deleted reports whether no directory names n any more.
func (n *Inode) Deleted() bool { return len(n.Links) == 0 && len(n.Tombstones) > 0 }

// Redirect returns the directory that took n's place, if one did.
func (n *Inode) Redirect() (pkb.ID, bool) {
	if n.Deleted() {
		for _, t := range n.Tombstones {
			if t.Value.Into != nil {
				return *t.Value.Into, true
			}
		}
	}
	return pkb.ID{}, false
}

// Places returns n's distinct names, the latest first.
func (n *Inode) Places() []Place {
	var out []Place
	for _, l := range n.Links {
		if !slices.Contains(out, l.Value.Place) {
			out = append(out, l.Value.Place)
		}
	}
	return out
}

// Home returns n's latest name, or the last that it had. The root has none.
func (n *Inode) Home() Place { return cmp.Or(n.Links.Latest().Place, n.Tombstones.Latest().Place) }

// Survivors returns the contents that no delete of n had seen.
func (n *Inode) Survivors() Facts[Content] {
	return n.Contents.Without(func(c Fact[Content]) bool {
		return slices.ContainsFunc(n.Tombstones, func(t Fact[Tombstone]) bool { return slices.Contains(t.Value.Saw, c.Dot) })
	})
}

// Lost reports whether a delete of n found a content beaten by another.
func (n *Inode) Lost(c Fact[Content]) bool {
	return slices.ContainsFunc(n.Tombstones, func(t Fact[Tombstone]) bool { return slices.Contains(t.Value.Losers, c.Dot) })
}

// hasSurvivors reports whether n may hold work that its deletes hadn't seen.
func (n *Inode) hasSurvivors() bool {
	return n.Entries.Root != nil || len(n.Entries.Recent) > 0 || len(n.Survivors()) > 0
}

// drained reports whether n is a file with no content left: one node has revived it
// for an edit that its delete hadn't seen, while another moved that edit to a conflict copy.
func (n *Inode) drained() bool { return n.Type == TypeFile && len(n.Contents) == 0 }

// Withdrawn reports whether n is a file that is gone or about to go, and would show as empty only because its content
// was taken from it: by a delete that came before the content had been sent, or for a conflict copy.
func (n *Inode) Withdrawn() bool {
	if n.drained() {
		return n.Deleted() || n.Unresolved()
	}
	return n.Deleted() && len(n.Contents) == 1 && n.Contents[0].Value.Size == 0 && n.Contents[0].Value.LeftBy == nil &&
		slices.ContainsFunc(n.Tombstones, func(t Fact[Tombstone]) bool { return t.Dot == n.Contents[0].Dot })
}

// Resurrected returns a link that resolving a conflict made while a user removed the name that it came from,
// or made for a content that has gone elsewhere.
func (n *Inode) Resurrected() (Fact[Link], bool) {
	for _, l := range n.Links {
		removed := func(t Fact[Tombstone]) bool {
			return t.Value.Into == nil && slices.Contains(l.Value.Carried, t.Value.Place)
		}
		if slices.ContainsFunc(n.Tombstones, removed) && !n.hasSurvivors() || n.drained() && len(l.Value.Carried) > 0 {
			return l, true
		}
	}
	return Fact[Link]{}, false
}

// Unresolved reports whether n may hold concurrent work that users can't see
// yet: a writer has to give it a name. For a deleted directory it errs towards
// yes, as only its blocks can tell whether it is empty.
func (n *Inode) Unresolved() bool {
	switch _, resurrected := n.Resurrected(); {
	case resurrected:
		return true
	case n.Deleted():
		return n.hasSurvivors()
	case n.IsDir():
		return len(n.Clashes) > 0 || len(n.Places()) > 1
	}
	return len(n.Contents) > 1
}
