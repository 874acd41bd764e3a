package history

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

var errStrict = errs.New(errs.Unreachable, "too few replicas are online for a strict volume: `p2pfs status` says who is missing")

// load returns the merge of versions that replicas keep, or that are in this node's journal.
func (a *archive) load(ctx context.Context, heads ...blockstore.Head) (*inode.Inode, error) {
	versions := make(pkb.Siblings, len(heads))
	for i, head := range heads {
		own, err := a.client.Journal().Latest(head.ID)
		if versions[i] = own; own == nil || own.Hash != head.Hash {
			versions[i], err = a.client.DHT().Version(ctx, head.ID, head.Hash)
		}
		if err != nil {
			return nil, err
		}
	}
	n, err := a.client.Merged(ctx, versions)
	if err != nil {
		if bad := a.firstUnreadable(ctx, versions); bad != nil {
			return nil, bad
		}
	}
	return n, err
}

// versions returns all that is kept of an inode, the oldest first, with what is still in a journal.
func (a *archive) versions(ctx context.Context, id ID) ([]blockstore.Head, error) {
	// This recalls a writer's lease. It fails for an inode that has been collected, of which the replicas may keep history.
	current, _ := a.client.Current(ctx, id)
	heads, degraded, err := a.client.DHT().History(ctx, id)
	if err == nil && degraded && a.tree.Roster.Settings().Strict {
		err = errStrict
	}
	if len(heads) > 0 || a.client.Journal().Has(id) { // else it has been collected, and only this node remembers it
		heads = append(heads, headsOf(current)...)
	}
	return byTime(heads), err
}

// eachVersion visits the versions that are kept of an inode, the oldest first.
func (a *archive) eachVersion(ctx context.Context, id ID, visit func(blockstore.Head, *inode.Inode) error) error {
	heads, err := call.Step(ctx, func(ctx context.Context) ([]blockstore.Head, error) { return a.versions(ctx, id) })
	if err != nil {
		return err
	}
	return a.eachOf(ctx, heads, visit)
}

// eachOf visits those of some versions that are kept, in order.
func (a *archive) eachOf(ctx context.Context, heads []blockstore.Head, visit func(blockstore.Head, *inode.Inode) error) error {
	for page := range slices.Chunk(heads, vfs.PageItems) {
		nodes, err := call.Gather(ctx, page, a.loadIfKept)
		for i := 0; i < len(nodes) && err == nil; i++ {
			if nodes[i] != nil {
				err = visit(page[i], nodes[i])
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// loadIfKept returns nil for a version that has been collected since it was listed, or that can't be read.
func (a *archive) loadIfKept(ctx context.Context, head blockstore.Head) (*inode.Inode, error) {
	n, err := a.load(ctx, head)
	if a.isGone(head.ID, err) {
		return nil, nil
	}
	return n, err
}

// lastAlive returns a deleted inode's last readable version with a name that will do, or nil if none is kept.
func (a *archive) lastAlive(ctx context.Context, id ID, willDo func(*inode.Inode) bool) (*inode.Inode, blockstore.Head, error) {
	heads, _, err := a.client.DHT().History(ctx, id)
	for _, head := range heads {
		if !head.Deleted {
			if n, err := a.loadIfKept(ctx, head); err != nil || n != nil && willDo(n) {
				return n, head, err
			}
		}
	}
	return nil, blockstore.Head{}, err
}

// neverWritten reports whether n is a file that has been made, and not written yet.
func neverWritten(n *inode.Inode) bool {
	return len(n.Contents) == 1 && n.Contents[0].Time == n.Born && n.Contents[0].Value.Size == 0
}

// survey is list, after this node's changes so far have gone out.
func (a *archive) survey(ctx context.Context, scope dht.Scope, visit func(ID, []blockstore.Head)) (degraded bool, err error) {
	if err := a.sendJournal(ctx); err != nil {
		return false, err
	}
	err = a.list(ctx, scope, &degraded, visit)
	return degraded, err
}

func (a *archive) sendJournal(ctx context.Context) error {
	// What the replicas refuse isn't there to be listed, and a full pool is when people look for room.
	if _, err := a.client.Journal().WaitAll(ctx); errs.KindOf(err) != errs.NoSpace {
		return err
	}
	return nil
}

// checkAnswers fails if a range has no replica online, and sets degraded if it has no majority.
func (a *archive) checkAnswers(s *dht.RangeListing, degraded *bool) error {
	switch *degraded = *degraded || !s.Majority; {
	case len(s.Answered) == 0:
		return errs.New(errs.Unreachable, "part of the volume has no replica online: `p2pfs status` says who is missing")
	case *degraded && a.tree.Roster.Settings().Strict:
		return errStrict
	}
	return nil
}

// list visits the versions of each inode that the replicas hold, the oldest first. Those are the current ones, and any of the scope's kinds.
func (a *archive) list(ctx context.Context, scope dht.Scope, degraded *bool, visit func(ID, []blockstore.Head)) error {
	scope.Kinds = append(scope.Kinds, blockstore.PKB)
	return a.client.DHT().Survey(ctx, scope, func(s *dht.RangeListing) error {
		if err := a.checkAnswers(s, degraded); err != nil {
			return err
		}
		byInode := map[ID][]blockstore.Head{}
		for _, held := range slices.Concat(s.Held[blockstore.PKB], s.Held[blockstore.Past]) {
			for _, replica := range held.Copies {
				for _, head := range replica.Heads {
					head.Links = nil // callers keep heads, and need no links
					byInode[head.ID] = append(byInode[head.ID], head)
				}
			}
		}
		for _, id := range sortedIDs(byInode) {
			visit(id, byTime(byInode[id]))
		}
		return nil
	})
}

func headsOf(versions pkb.Siblings) []blockstore.Head {
	heads := make([]blockstore.Head, len(versions))
	for i, it := range versions {
		heads[i] = blockstore.Head{ID: it.ID, Hash: it.Hash, Time: it.Time, Deleted: it.Deleted, Vector: it.Vector}
	}
	return heads
}

// byTime sorts heads, the oldest first, and drops repeats. A version is always later than those that it replaces.
func byTime(heads []blockstore.Head) []blockstore.Head {
	slices.SortFunc(heads, func(a, b blockstore.Head) int {
		return cmp.Or(cmp.Compare(a.Time, b.Time), bytes.Compare(a.Hash[:], b.Hash[:]))
	})
	return slices.CompactFunc(heads, func(a, b blockstore.Head) bool { return a.Hash == b.Hash })
}

// latest returns the heads that no other replaces, the latest first.
func latest(heads []blockstore.Head) (siblings []blockstore.Head) {
	for _, head := range slices.Backward(byTime(slices.Clone(heads))) {
		if !slices.ContainsFunc(siblings, func(o blockstore.Head) bool { return o.Replaces(head) }) {
			siblings = append(siblings, head)
		}
	}
	return siblings
}

func covers(heads []blockstore.Head, dot pkb.Dot) bool {
	return slices.ContainsFunc(heads, func(head blockstore.Head) bool { return head.Vector.Covers(dot) })
}

// around returns the siblings that were current at a time, and the first versions after it.
func around(heads []blockstore.Head, at int64) (before, after []blockstore.Head) {
	for _, head := range heads {
		if head.Time <= at {
			before = append(before, head)
		} else if !slices.ContainsFunc(after, head.Replaces) {
			after = append(after, head)
		}
	}
	return latest(before), after
}

func sortedIDs[T any](set map[ID]T) []ID {
	return slices.SortedFunc(maps.Keys(set), ID.Compare)
}
