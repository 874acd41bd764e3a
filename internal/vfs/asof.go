package vfs

import (
	"context"
	"maps"
	"slices"
	"time"

	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/shelf"
	"p2pfs/internal/tree"
	"p2pfs/internal/wire"
)

// coalesced is about how far apart two changes may be that a journal sends as one version.
const coalesced = 100 * time.Millisecond

// asOf is the volume at one time.
//
// The version that an inode had then may never have left its writer's journal, or
// may have been thinned out. But facts carry their own times, so what the next
// version has from before that time was there too.
type asOf struct {
	*Volume
	time time.Time
	// brief is the names of inodes that were deleted so soon after that no version of their directory need have them.
	brief map[ID][]inode.Listed
}

func (v *Volume) asOf(ctx context.Context, t time.Time) (*asOf, error) {
	a, at, grain := &asOf{v, t, map[ID][]inode.Listed{}}, t.UnixNano(), v.grain(t)
	if grain == 0 {
		return a, nil
	}
	var soon []ID
	_, err := v.survey(ctx, dht.Scope{Deleted: true}, func(id ID, heads []shelf.Head) {
		if heads[0].Time > at && heads[0].Time <= at+int64(grain) {
			soon = append(soon, id)
		}
	})
	if err != nil {
		return a, err
	}
	lasts, err := gather(ctx, soon, func(ctx context.Context, id ID) (*inode.Inode, error) {
		n, _, err := v.lastAlive(ctx, id)
		if n == nil {
			return new(inode.Inode), err
		}
		return &inode.Inode{Type: n.Type, Links: n.Links}, nil
	})
	if err != nil {
		return a, err
	}
	for i, n := range lasts {
		for _, l := range n.Links {
			if p := l.Value.Place; l.Time <= at {
				a.brief[p.Parent] = append(a.brief[p.Parent], inode.Listed{Name: p.Name, Named: inode.Only(l.Stamp, inode.Entry{ID: soon[i], Type: n.Type})})
			}
		}
	}
	return a, nil
}

// read returns nil if no version that is kept is near enough.
func (a *asOf) read(ctx context.Context, w want) (*inode.Inode, error) {
	at := a.time.UnixNano()
	current, err := a.client.Current(ctx, w.ID)
	if err == nil && len(current) > 0 && current[0].Time <= at && current.Vector().Covers(w.Need) {
		return a.client.Merged(ctx, current)
	}
	heads, err := a.versions(ctx, w.ID)
	if err != nil {
		return nil, err
	}
	first := slices.IndexFunc(heads, func(h shelf.Head) bool { return h.Vector.Covers(w.Need) })
	if first < 0 {
		return nil, nil
	}
	var nearest *inode.Inode // the first version that is as new as its name, if that is too late
	if heads[first].Time > at {
		if nearest, err = a.load(ctx, heads[first]); err != nil {
			return nil, err
		}
		// A clock that is ahead may have put the inode's side of the naming after the directory's.
		at = max(at, nearest.Born)
		if i := slices.IndexFunc(nearest.Links, func(l inode.Fact[inode.Link]) bool { return l.Dot == w.Need }); i >= 0 {
			at = max(at, nearest.Links[i].Time)
		}
	}
	before, after := around(heads, at)
	n, err := a.load(ctx, before...)
	if err != nil {
		return nil, err
	}
	nexts, err := gatherLong(ctx, after, func(ctx context.Context, h shelf.Head) (*inode.Inode, error) { return a.load(ctx, h) })
	if err != nil {
		return nil, err
	}
	for _, next := range nexts {
		// Where clocks disagree, a file that shows as made shows as written too.
		skewed := n != nil && blank(n) && at > a.time.UnixNano()
		if made, ok := contentStamp(next); ok && (made.Time <= at || skewed) && (n == nil || !n.Vector.Covers(made.Dot)) {
			n = next
		}
	}
	if nearest != nil && (n == nil || blank(n) && !n.Vector.Covers(w.Need)) {
		if nearest.Time-at > int64(max(a.grain(a.time), coalesced)) || withdrawn(nearest) {
			return nil, nil
		}
		bare := *nearest
		n, bare.Entries, bare.Vector = &bare, tree.Map{}, nil
	}
	if n == nil || !n.IsDir() {
		return n, nil
	}
	return n, a.complete(ctx, w.ID, n, at, nexts)
}

// around returns the siblings that were current at a time, and the first versions after it.
func around(heads []shelf.Head, at int64) (before, after []shelf.Head) {
	for _, h := range heads {
		if h.Time <= at {
			before = append(before, h)
		} else if !slices.ContainsFunc(after, h.Replaces) {
			after = append(after, h)
		}
	}
	return latest(before), after
}

// complete adds to a directory the names that it had at a time, though its version from before lacks them.
func (a *asOf) complete(ctx context.Context, id ID, n *inode.Inode, at int64, nexts []*inode.Inode) error {
	io, changes, renamed := a.io(), map[string]inode.Facts[inode.Entry]{}, map[ID]bool{}
	offer := func(name string, e inode.Fact[inode.Entry]) error {
		had, err := n.Named(ctx, io, name)
		if newer := changes[name]; newer != nil {
			had = newer
		}
		if err == nil && e.Time <= at && (len(had) == 0 || had[0].Time < e.Time && had[0].Dot != e.Dot) {
			changes[name], renamed[e.Value.ID] = inode.Facts[inode.Entry]{e}, true
		}
		return err
	}
	var left []string // names that a later version no longer has
	for _, next := range nexts {
		names, err := tree.Differences(ctx, io, n.Entries, next.Entries)
		if err != nil {
			return err
		}
		for _, name := range names {
			named, err := next.Named(ctx, io, name)
			if len(named) == 0 {
				left = append(left, name)
			} else if err == nil && !n.Vector.Covers(named[0].Dot) {
				err = offer(name, named[0])
			}
			if err != nil {
				return err
			}
		}
	}
	for _, it := range a.brief[id] {
		if err := offer(it.Name, it.Named[0]); err != nil {
			return err
		}
	}
	for _, name := range left {
		if had, err := n.Named(ctx, io, name); err != nil {
			return err
		} else if changes[name] == nil && renamed[had.Latest().ID] {
			changes[name] = nil
		}
	}
	var items []tree.Item
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		if items = append(items, tree.Item{Key: name}); changes[name] != nil {
			items[len(items)-1].Value = wire.Encode(changes[name])
		}
	}
	n.Entries = n.Entries.With(items...)
	return nil
}
