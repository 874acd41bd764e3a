package inode

import (
	"context"
	"slices"

	"p2pfs/inode/btree"
)

// Merge returns the inode that holds the work of both a and b. Order and
// repetition don't matter, and it writes no block, so readers can merge too.
func Merge(ctx context.Context, io IO, a, b *Inode) (*Inode, error) {
	aSeen, bSeen := a.Vector, b.Vector
	if slices.Equal(aSeen, bSeen) {
		// If they differ all the same, one dot was used twice, and neither has seen the other's.
		aSeen, bSeen = nil, nil
	}
	n := *a
	n.unknown = a.unknown.merge(b.unknown)
	n.Vector, n.Time, n.Born = a.Vector.Join(b.Vector...), max(a.Time, b.Time), min(a.Born, b.Born)
	n.Access = merge(a.Access, aSeen, b.Access, bSeen)
	n.Times = merge(a.Times, aSeen, b.Times, bSeen)
	n.Xattrs = merge(a.Xattrs, aSeen, b.Xattrs, bSeen)
	n.Links = merge(a.Links, aSeen, b.Links, bSeen)
	n.Tombstones = merge(a.Tombstones, aSeen, b.Tombstones, bSeen)
	n.FormerNames = merge(a.FormerNames, aSeen, b.FormerNames, bSeen)
	n.Twins = merge(a.Twins, aSeen, b.Twins, bSeen)
	n.FormerTwins = merge(a.FormerTwins, aSeen, b.FormerTwins, bSeen)
	n.Snapshots = merge(a.Snapshots, aSeen, b.Snapshots, bSeen)
	n.Databases = a.Databases || b.Databases
	n.Contents = merge(a.Contents, aSeen, b.Contents, bSeen)

	names, err := btree.Differences(ctx, io, a.Entries, b.Entries)
	if err != nil {
		return nil, err
	}
	var changes []btree.Item
	for _, name := range names {
		mine, err := a.Named(ctx, io, name)
		if err != nil {
			return nil, err
		}
		theirs, err := b.Named(ctx, io, name)
		if err != nil {
			return nil, err
		}
		if both := merge(mine, aSeen, theirs, bSeen); !slices.EqualFunc(both, mine, Fact[Entry].Same) {
			changes = append(changes, n.entryChange(name, both))
		}
	}
	n.Entries = a.Entries.With(changes...)
	return &n, nil
}
