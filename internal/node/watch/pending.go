package watch

import (
	"cmp"
	"maps"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/node/search"
)

// change is how an inode differs from what subscribers have been told.
type change struct {
	told, now search.State
	// These come from the inode, and say who did what.
	links         inode.Facts[inode.Link]
	tombstones    inode.Facts[inode.Tombstone]
	former        inode.Facts[inode.FormerName]
	saved, latest inode.Stamp
}

func (c *change) node() node { return node{keyOf(c.now.ID), cmp.Or(c.now.Type, c.told.Type)} }

func (c *change) added() []inode.Place   { return without(c.now.Places, c.told.Places) }
func (c *change) removed() []inode.Place { return without(c.told.Places, c.now.Places) }

func without(places, others []inode.Place) []inode.Place {
	return slices.DeleteFunc(slices.Clone(places), func(p inode.Place) bool { return slices.Contains(others, p) })
}

// gained returns the change that gave the inode one of its names.
func (c *change) gained(p inode.Place) inode.Stamp {
	return c.links[slices.IndexFunc(c.links, func(l inode.Fact[inode.Link]) bool { return l.Value.Place == p })].Stamp
}

// lost returns the change that took a name from the inode, if it records that.
func (c *change) lost(p inode.Place) (by inode.Stamp, recorded bool) {
	if i := slices.IndexFunc(c.tombstones, func(f inode.Fact[inode.Tombstone]) bool { return f.Value.Place == p }); i >= 0 {
		return c.tombstones[i].Stamp, true
	}
	if i := slices.IndexFunc(c.former, func(f inode.Fact[inode.FormerName]) bool { return f.Value.Place == p }); i >= 0 {
		return c.former[i].Stamp, true
	}
	return c.latest, false
}

// pending is the changes that have yet to be applied to a tree.
type pending struct {
	tree    *tree
	changes map[key]*change
	by      func(inode.Stamp) Event
}

// learn adds an inode to the tree, and tells nobody.
func (p *pending) learn(s search.State) {
	p.noteVector(s)
	for _, at := range s.Places {
		p.tree.attach(node{keyOf(s.ID), s.Type}, placeOf(at))
	}
	p.tree.prune(keyOf(s.ID))
}

func (p *pending) noteVector(s search.State) {
	if s.Type == inode.TypeDir {
		d := p.tree.dir(keyOf(s.ID))
		d.vector, d.alive = s.Vector, len(s.Places) > 0
	}
}

// note takes a change of the index, which was made at now if its inode is gone.
func (p *pending) note(news search.Change, now int64) {
	c := &change{told: news.Old, now: news.New, latest: inode.Stamp{Time: now}}
	if earlier := p.changes[keyOf(news.New.ID)]; earlier != nil {
		c.told = earlier.told
	}
	if n := news.Inode; n != nil {
		c.links, c.tombstones, c.former = n.Links, n.Tombstones, n.FormerNames
		if c.latest = (inode.Stamp{Dot: pkb.Dot{Actor: news.Writer}, Time: n.Time}); len(n.Contents) > 0 {
			c.saved = n.Contents[0].Stamp
		}
	}
	p.noteVector(news.New)
	p.changes[keyOf(news.New.ID)] = c
}

// ready reports whether a change's directories have it too. They are sent after
// the inode, and whoever hears of a name must be able to find it.
func (p *pending) ready(c *change) bool {
	for _, at := range c.added() {
		d := p.tree.dirs[keyOf(at.Parent)]
		if d == nil || !slices.ContainsFunc(c.links, func(l inode.Fact[inode.Link]) bool { return l.Value.Place == at && d.vector.Covers(l.Dot) }) {
			return false
		}
	}
	return !slices.ContainsFunc(c.removed(), func(at inode.Place) bool {
		by, recorded := c.lost(at)
		d := p.tree.dirs[keyOf(at.Parent)]
		return recorded && d != nil && d.vector != nil && !d.vector.Covers(by.Dot)
	})
}

// flush applies the changes that are ready, or all. Their order only makes the events read as what users did.
func (p *pending) flush(all bool) {
	due := maps.Clone(p.changes)
	maps.DeleteFunc(due, func(_ key, c *change) bool { return !all && !p.ready(c) })
	// Deletes go last, so that a file that has been replaced shows as saved.
	rank := func(c *change) int { return -min(len(c.now.Places), 1) }
	for _, c := range slices.SortedFunc(maps.Values(due), func(a, b *change) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.latest.Time, b.latest.Time), a.now.ID.Compare(b.now.ID))
	}) {
		p.applyInOrder(keyOf(c.now.ID), due)
	}
}

// applyInOrder applies an inode's change, if it is due, after those that make way for it.
func (p *pending) applyInOrder(k key, due map[key]*change) {
	c := due[k]
	if c == nil {
		return
	}
	delete(due, k)
	for _, at := range c.added() {
		p.applyInOrder(keyOf(at.Parent), due)
		if old := p.tree.at(placeOf(at)); due[old.key] != nil && (len(due[old.key].added()) > 0 || !c.node().replaces(old)) {
			p.applyInOrder(old.key, due)
		}
	}
	if len(c.now.Places) == 0 {
		names := p.tree.names(k)
		for _, name := range slices.Sorted(maps.Keys(names)) {
			p.applyInOrder(names[name].key, due)
		}
	}
	delete(p.changes, k)
	p.apply(c)
}

func (p *pending) apply(c *change) {
	t, n, added, removed := p.tree, c.node(), c.added(), c.removed()
	moves := min(len(added), len(removed))
	for i, at := range added {
		if i < moves {
			t.move(n, placeOf(removed[i]), placeOf(at), p.by(c.gained(at)))
		} else {
			t.add(n, placeOf(at), p.by(c.gained(at)))
		}
	}
	for _, at := range removed[moves:] {
		by, _ := c.lost(at)
		t.remove(n, placeOf(at), p.by(by))
	}
	t.prune(n.key)

	told, now := c.told, c.now
	// The time of modification moves with the bytes and the entries, and counts only by itself.
	attributes := told.Attributes != now.Attributes || told.Modified != now.Modified && told.Content == now.Content && told.Entries == now.Entries
	kept := without(now.Places, added[moves:])
	if n.key == t.root {
		kept = []inode.Place{{}}
	}
	for _, at := range kept {
		if told.Content != now.Content {
			t.touch(Save, n, placeOf(at), p.by(c.saved))
		}
		if attributes {
			t.touch(Attributes, n, placeOf(at), p.by(c.latest))
		}
	}
}
