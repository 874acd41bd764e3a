package inode

import (
	"context"

	"p2pfs/block/pkb"
)

// maxFormerTwins is how many former twins a directory records. It keeps the latest.
const maxFormerTwins = 64

// NoteFormerTwin records the change that deletes an empty directory into n.
func (n *Inode) NoteFormerTwin(change Stamp, twin FormerTwin) {
	all := n.FormerTwins.With(change, twin)
	n.FormerTwins = all[:min(len(all), maxFormerTwins)]
}

// DeletedInto returns a former twin as it will be once its deleted version has
// arrived: with only the names and the entries that the delete hadn't seen.
func (n *Inode) DeletedInto(ctx context.Context, io IO, into pkb.ID, f Fact[FormerTwin]) (*Inode, error) {
	if n.Vector.Covers(f.Dot) {
		return n, nil
	}
	deleted := &Inode{
		Type: n.Type, Born: n.Born, Twins: n.Twins, FormerTwins: n.FormerTwins, Vector: f.Value.Vector,
		Tombstones: Only(f.Stamp, Tombstone{Place: n.Home(), Into: &into}),
	}
	if deleted.Vector.Includes(n.Vector) { // the blocks of so old a version may be gone
		return deleted, nil
	}
	return Merge(ctx, io, deleted, n)
}
