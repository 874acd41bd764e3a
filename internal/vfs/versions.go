package vfs

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/shelf"
)

var errStrictPast = errs.New(errs.Unreachable, "too few replicas are online for a strict volume: `p2pfs status` says who is missing")

func headsOf(versions pkb.Siblings) []shelf.Head {
	heads := make([]shelf.Head, len(versions))
	for i, v := range versions {
		heads[i] = shelf.Head{ID: v.ID, Hash: v.Hash, Time: v.Time, Deleted: v.Deleted, Vector: v.Vector}
	}
	return heads
}

// byTime sorts heads, the oldest first, and drops repeats. A version is always later than those that it replaces.
func byTime(heads []shelf.Head) []shelf.Head {
	slices.SortFunc(heads, func(a, b shelf.Head) int {
		return cmp.Or(cmp.Compare(a.Time, b.Time), bytes.Compare(a.Hash[:], b.Hash[:]))
	})
	return slices.CompactFunc(heads, func(a, b shelf.Head) bool { return a.Hash == b.Hash })
}

// latest returns the heads that no other replaces, the latest first, without their links.
func latest(heads []shelf.Head) (siblings []shelf.Head) {
	for _, h := range slices.Backward(byTime(slices.Clone(heads))) {
		if !slices.ContainsFunc(siblings, func(o shelf.Head) bool { return o.Replaces(h) }) {
			h.Links = nil
			siblings = append(siblings, h)
		}
	}
	return siblings
}

func covers(heads []shelf.Head, dot pkb.Dot) bool {
	return slices.ContainsFunc(heads, func(h shelf.Head) bool { return h.Vector.Covers(dot) })
}

// load returns the merge of versions that replicas keep, or that are in this node's journal.
func (v *Volume) load(ctx context.Context, heads ...shelf.Head) (*inode.Inode, error) {
	versions := make(pkb.Siblings, len(heads))
	for i, h := range heads {
		own, err := v.client.Journal().Latest(h.ID)
		if versions[i] = own; own == nil || own.Hash != h.Hash {
			versions[i], err = v.client.DHT().Version(ctx, h.ID, h.Hash)
		}
		if err != nil {
			return nil, err
		}
	}
	return v.client.Merged(ctx, versions)
}

// survey visits the current versions of all inodes, or of those with a deleted one, after
// this node's changes so far have gone out. It fails if some range has no replica online.
func (v *Volume) survey(ctx context.Context, deleted bool, visit func(ID, []shelf.Head)) (degraded bool, err error) {
	// What the replicas refuse isn't there to be listed, and a full pool is when people look for room.
	if _, err := v.client.Journal().WaitAll(ctx); err != nil && errs.KindOf(err) != errs.NoSpace {
		return false, err
	}
	err = v.client.DHT().Survey(ctx, dht.Scope{Kinds: []shelf.Kind{shelf.PKB}, Deleted: deleted}, func(s *dht.Stretch) error {
		switch degraded = degraded || !s.Majority; {
		case len(s.Answered) == 0:
			return errs.New(errs.Unreachable, "part of the volume has no replica online: `p2pfs status` says who is missing")
		case degraded && v.cfg.Roster.Settings().Strict:
			return errStrictPast
		}
		for _, held := range s.Held[shelf.PKB] {
			var heads []shelf.Head
			for _, c := range held.Copies {
				heads = append(heads, c.Heads...)
			}
			if heads = latest(heads); len(heads) > 0 {
				visit(held.Key, heads)
			}
		}
		return nil
	})
	return degraded, err
}
