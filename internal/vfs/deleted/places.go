package deleted

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
)

// Places has the names of the deleted inodes, and of the directories above them. Its answers may have
// inodes too many, such as one that has been revived, but none too few. It is safe for concurrent use.
type Places struct {
	root pkb.ID

	mu       sync.Mutex
	inodes   map[pkb.ID]entry
	children map[pkb.ID][]child // each key is the top, in inodes or in unread
	// unread has the inodes that have yet to be read, or couldn't be, with what the replicas have listed. They may be anywhere.
	unread map[pkb.ID][]dht.Copy
}

type entry struct {
	tag        blockstore.Tag // of the versions that were read
	deleted    bool
	hardLinked bool // it has lost a name while it had another
}

// child is a name that an inode has had. Without a name, it is a directory that has become part of its parent.
type child struct {
	id   pkb.ID
	name string
}

func newPlaces(root pkb.ID) *Places {
	return &Places{root: root, inodes: map[pkb.ID]entry{}, children: map[pkb.ID][]child{}, unread: map[pkb.ID][]dht.Copy{}}
}

// Below returns the inodes that were deleted at or below a path from the top of the volume, or below some directories.
func (p *Places) Below(at string, dirs ...pkb.ID) []pkb.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := []pkb.ID{p.root}
	for name := range strings.FieldsFuncSeq(at, func(r rune) bool { return r == '/' }) {
		found = p.named(p.descend(found, func(c child) bool { return c.name == "" }), name)
	}
	found = slices.AppendSeq(append(found, dirs...), maps.Keys(p.unread))
	return p.onlyDeleted(p.descend(found, func(child) bool { return true }))
}

// Named returns the inodes that were deleted under a name in some directories, and those of others that are deleted.
func (p *Places) Named(dirs []pkb.ID, name string, others []pkb.ID) []pkb.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.onlyDeleted(slices.AppendSeq(append(p.named(dirs, name), others...), maps.Keys(p.unread)))
}

// HardLinked reports whether a deleted file had several names at once.
func (p *Places) HardLinked(id pkb.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.inodes[id].hardLinked
}

func (p *Places) named(dirs []pkb.ID, name string) (found []pkb.ID) {
	for _, dir := range dirs {
		for _, c := range p.children[dir] {
			if c.name == name {
				found = append(found, c.id)
			}
		}
	}
	return found
}

// descend returns some inodes, and all that the children for which through is true lead to from them.
func (p *Places) descend(from []pkb.ID, through func(child) bool) (found []pkb.ID) {
	seen := map[pkb.ID]bool{}
	visit := func(id pkb.ID) {
		if !seen[id] {
			found, seen[id] = append(found, id), true
		}
	}
	for _, id := range from {
		visit(id)
	}
	for i := 0; i < len(found); i++ {
		for _, c := range p.children[found[i]] {
			if through(c) {
				visit(c.id)
			}
		}
	}
	return found
}

func (p *Places) onlyDeleted(ids []pkb.ID) []pkb.ID {
	return slices.DeleteFunc(ids, func(id pkb.ID) bool {
		_, unread := p.unread[id]
		return !unread && !p.inodes[id].deleted
	})
}

func (p *Places) size() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.inodes) + len(p.unread)
}

// listed takes what the replicas have of an inode, and reports whether that has been read.
func (p *Places) listed(h dht.Holding) (current bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e, known := p.inodes[h.Key]
	if known && !slices.ContainsFunc(h.Copies, func(c dht.Copy) bool { return c.Tag != e.tag }) {
		return true
	}
	if _, unread := p.unread[h.Key]; known || unread || anyDeleted(h.Copies) {
		p.unread[h.Key] = h.Copies
	}
	return false
}

func anyDeleted(copies []dht.Copy) bool {
	return slices.ContainsFunc(copies, func(c dht.Copy) bool { return c.Deleted })
}

// keepOnly forgets all other inodes. The directories among those that are still needed have to be read again.
func (p *Places) keepOnly(kept map[pkb.ID]bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.inodes, func(id pkb.ID, _ entry) bool { return !kept[id] })
	for dir, children := range p.children {
		if p.children[dir] = slices.DeleteFunc(children, func(c child) bool { return !kept[c.id] }); len(p.children[dir]) == 0 {
			delete(p.children, dir)
		} else {
			p.need(dir)
		}
	}
}

func (p *Places) need(dir pkb.ID) {
	_, known := p.inodes[dir]
	if _, unread := p.unread[dir]; !known && !unread && dir != p.root {
		p.unread[dir] = nil
	}
}

// add takes an inode's siblings. Any of them may decide where it is, and so may those that it had before, which some replicas may still have.
func (p *Places) add(id pkb.ID, tag blockstore.Tag, siblings []*inode.Inode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e, known := p.inodes[id]
	e.tag, e.deleted = tag, e.deleted || anyDeleted(p.unread[id])
	places := map[inode.Place]bool{}
	for _, n := range siblings {
		e.deleted = e.deleted || n.Deleted()
		for _, l := range n.Links {
			places[l.Value.Place] = true
		}
		for _, t := range n.Tombstones {
			if places[t.Value.Place] = true; t.Value.Into != nil {
				places[inode.Place{Parent: *t.Value.Into}] = true
			}
		}
		for _, f := range n.FormerNames {
			if f.Value.Unlinked {
				places[f.Value.Place], e.hardLinked = true, true
			}
		}
	}
	p.inodes[id] = e
	delete(p.unread, id)
	for place := range places {
		if c := (child{id, place.Name}); !known || !slices.Contains(p.children[place.Parent], c) {
			p.children[place.Parent] = append(p.children[place.Parent], c)
			p.need(place.Parent)
		}
	}
}
