package history

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/wire"
)

// coalesced is about how far apart two changes may be that a journal sends as one version.
const coalesced = 100 * time.Millisecond

// granularity is how far apart the versions that are kept of a time may be, now. It is 0 while all are kept.
func (h *History) granularity(t time.Time) time.Duration {
	for _, period := range []time.Duration{24 * time.Hour, time.Hour} {
		if h.tree.Now().Sub(t) > period {
			return period
		}
	}
	return 0
}

// asOf is the volume at one time.
//
// The version that an inode had then may never have left its writer's journal, or
// may have been thinned out. But facts carry their own times, so what the next
// version has from before that time was there too.
type asOf struct {
	*History
	time time.Time
	// warned is set if Warnings will be shown after the last read, which isn't so for a mount.
	warned bool
	// An inode may have changed so soon after the time that no version of its directory shows the state
	// in between. By directory, named has the names that such inodes had, and ended those that they had lost.
	named, ended map[ID][]inode.Listed
}

func (h *History) asOf(ctx context.Context, t time.Time, warned bool) (*asOf, error) {
	a, at, granularity := &asOf{h, t, warned, map[ID][]inode.Listed{}, map[ID][]inode.Listed{}}, t.UnixNano(), h.granularity(t)
	if granularity == 0 {
		return a, nil
	}
	var nexts []blockstore.Head // each inode's first version after t, if that is within the granularity
	_, err := h.survey(ctx, dht.Scope{Kinds: []blockstore.Kind{blockstore.Past}}, func(_ ID, heads []blockstore.Head) {
		if i := slices.IndexFunc(heads, func(head blockstore.Head) bool { return head.Time > at }); i >= 0 && heads[i].Time <= at+int64(granularity) {
			nexts = append(nexts, heads[i])
		}
	})
	if err != nil {
		return a, err
	}
	nexts = byTime(nexts)
	nodes, err := call.Gather(ctx, nexts, h.namesOf)
	if err != nil {
		return a, err
	}
	for i, n := range nodes {
		add := func(to map[ID][]inode.Listed, p inode.Place, given inode.Stamp) {
			to[p.Parent] = append(to[p.Parent], inode.Listed{Name: p.Name, Named: inode.Only(given, inode.Entry{ID: nexts[i].ID, Type: n.Type})})
		}
		links := n.NamesAt(at)
		for _, l := range links {
			add(a.named, l.Value.Place, l.Stamp)
		}
		for _, f := range n.FormerNames {
			if f.Time <= at && !slices.ContainsFunc(links, func(l inode.Fact[inode.Link]) bool { return l.Dot == f.Value.Dot }) {
				add(a.ended, f.Value.Place, inode.Stamp{Dot: f.Value.Dot, Time: f.Value.Since})
			}
		}
	}
	return a, nil
}

// namesOf returns only the type and the names of a version, or for a deleted one those of the last with a name.
func (h *History) namesOf(ctx context.Context, head blockstore.Head) (n *inode.Inode, err error) {
	if head.Deleted {
		n, _, err = h.lastAlive(ctx, head.ID, func(*inode.Inode) bool { return true })
	} else {
		n, err = h.loadIfKept(ctx, head)
	}
	if n == nil {
		return new(inode.Inode), err
	}
	return &inode.Inode{Type: n.Type, Links: n.Links, FormerNames: n.FormerNames}, nil
}

// read returns an inode as it was, or nil if no version that is kept is near enough.
func (a *asOf) read(ctx context.Context, w want) (*inode.Inode, error) {
	current, err := a.client.Current(ctx, w.ID)
	if err == nil && len(current) > 0 && current[0].Time <= a.time.UnixNano() && current.Vector().Covers(w.Need) {
		return a.client.Merged(ctx, current)
	}
	heads, err := a.versions(ctx, w.ID)
	if err != nil {
		return nil, err
	}
	for {
		n, err := a.readFrom(ctx, w, heads)
		bad, ok := errors.AsType[*unreadableError](err)
		if !ok || a.mustFail(bad) || !a.passOver(err) {
			return n, err
		}
		heads = slices.DeleteFunc(heads, func(head blockstore.Head) bool { return head.Hash == bad.version.Hash })
	}
}

// mustFail reports whether an unreadable version may be an honest one from before the time, which
// nobody would be warned of. A mount reads its top directory before it shows the warnings.
func (a *asOf) mustFail(bad *unreadableError) bool {
	return !a.warned && bad.version.ID != a.tree.Root() && !bad.garbage() && bad.version.Time <= a.time.UnixNano()
}

// readFrom is read, given the inode's versions.
func (a *asOf) readFrom(ctx context.Context, w want, heads []blockstore.Head) (_ *inode.Inode, err error) {
	at := a.time.UnixNano()
	first := slices.IndexFunc(heads, func(head blockstore.Head) bool { return head.Vector.Covers(w.Need) })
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
	nexts, err := call.GatherLong(ctx, after, func(ctx context.Context, head blockstore.Head) (*inode.Inode, error) { return a.load(ctx, head) })
	if err != nil {
		return nil, err
	}
	for _, next := range nexts {
		// Where clocks disagree, a file that shows as made shows as written too.
		skewed := n != nil && neverWritten(n) && at > a.time.UnixNano()
		if made, ok := vfs.ContentStamp(next); ok && (made.Time <= at || skewed) && (n == nil || !n.Vector.Covers(made.Dot)) {
			n = next
		}
	}
	if nearest != nil && (n == nil || neverWritten(n) && !n.Vector.Covers(w.Need)) {
		if nearest.Time-at > int64(max(a.granularity(a.time), coalesced)) || nearest.Withdrawn() {
			return nil, nil
		}
		bare := *nearest
		n, bare.Entries, bare.Vector = &bare, btree.Map{}, nil
	}
	if n == nil || !n.IsDir() {
		return n, nil
	}
	return n, a.addMissingNames(ctx, w.ID, n, at, nexts)
}

// addMissingNames adds to a directory the names that it had at a time, though its version from before lacks them.
func (a *asOf) addMissingNames(ctx context.Context, id ID, n *inode.Inode, at int64, nexts []*inode.Inode) error {
	io, changes, renamed := a.tree.IO(), map[string]inode.Facts[inode.Entry]{}, map[ID]bool{}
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
		names, err := btree.Differences(ctx, io, n.Entries, next.Entries)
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
	for _, it := range a.named[id] {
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
	for _, it := range a.ended[id] {
		if had, err := n.Named(ctx, io, it.Name); err != nil {
			return err
		} else if changes[it.Name] == nil && len(had) == 1 && had[0].Dot == it.Named[0].Dot && had[0].Value.ID == it.Named[0].Value.ID {
			changes[it.Name] = nil
		}
	}
	var items []btree.Item
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		if items = append(items, btree.Item{Key: name}); changes[name] != nil {
			items[len(items)-1].Value = wire.Encode(changes[name])
		}
	}
	n.Entries = n.Entries.With(items...)
	return nil
}
