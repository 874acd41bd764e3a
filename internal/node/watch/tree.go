package watch

import (
	"encoding/binary"
	"maps"
	"path"
	"slices"
	"strings"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
)

// key is the start of an inode's ID, which is enough to tell it from the others.
type key uint64

func keyOf(id pkb.ID) key { return key(binary.BigEndian.Uint64(id[:])) }

// node is an inode that has a name. Its zero value stands for none.
type node struct {
	key  key
	kind uint32
}

func (n node) isDir() bool { return n.kind == inode.TypeDir }

// replaces reports whether n takes the place of o as if that had been saved.
func (n node) replaces(o node) bool { return n.kind == o.kind && !n.isDir() }

// place is a name in a directory.
type place struct {
	parent key
	name   string
}

func placeOf(p inode.Place) place { return place{keyOf(p.Parent), p.Name} }

type dir struct {
	home  place
	names map[string]node
	// These are of its latest version, which may not have been told yet.
	vector pkb.Vector
	alive  bool
}

// tree is the volume's names, as subscribers have been told of them. Inodes arrive in any order, so for a
// while several may have one name, and a directory may be cut off from the top or inside itself. Each
// change tells of exactly what it does to the part that shows, so the events are right in any order.
type tree struct {
	root   key
	dirs   map[key]*dir
	hidden map[place][]node // the others that have a name; the last shows next
	count  int              // of names
	// subscribers has for each the type of what is at its folder's path, or 0.
	subscribers map[*Subscription]uint32
}

func newTree(root pkb.ID) *tree {
	return &tree{root: keyOf(root), dirs: map[key]*dir{}, hidden: map[place][]node{}, subscribers: map[*Subscription]uint32{}}
}

func (t *tree) dir(k key) *dir {
	if t.dirs[k] == nil {
		t.dirs[k] = new(dir)
	}
	return t.dirs[k]
}

func (t *tree) names(k key) map[string]node {
	if d := t.dirs[k]; d != nil {
		return d.names
	}
	return nil
}

// at returns the inode that shows in a place.
func (t *tree) at(p place) node { return t.names(p.parent)[p.name] }

// path returns where a place is, if the top leads to it.
func (t *tree) path(p place) (string, bool) {
	names := []string{p.name}
	for k := p.parent; k != t.root; {
		d := t.dirs[k]
		if d == nil || t.at(d.home).key != k || len(names) > len(t.dirs) {
			return "", false
		}
		k, names = d.home.parent, append(names, d.home.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), true
}

// shown returns the path of one of an inode's names, if it shows there.
func (t *tree) shown(n node, p place) (string, bool) {
	at, found := t.path(p)
	return at, found && t.at(p) == n
}

func (t *tree) lookup(at string) node {
	n := node{t.root, inode.TypeDir}
	for name := range strings.FieldsFuncSeq(at, func(r rune) bool { return r == '/' }) {
		n = t.at(place{n.key, name})
	}
	return n
}

// yields reports whether a newcomer would show in a place. A directory keeps its name while it has entries.
func (t *tree) yields(p place) bool { return len(t.names(t.at(p).key)) == 0 }

func (t *tree) attach(n node, p place) {
	if t.count++; n.isDir() {
		t.dir(n.key).home = p
	}
	if !t.yields(p) {
		t.hidden[p] = append(t.hidden[p], n)
		return
	}
	parent := t.dir(p.parent)
	if old := t.at(p); old != (node{}) {
		t.hidden[p] = append(t.hidden[p], old)
	} else if parent.names == nil {
		parent.names = map[string]node{}
	}
	parent.names[p.name] = n
}

func (t *tree) detach(n node, p place) {
	if t.count--; n.isDir() {
		t.dir(n.key).home = place{}
	}
	others := t.hidden[p]
	switch last := len(others) - 1; {
	case t.at(p) != n:
		others = slices.DeleteFunc(others, func(o node) bool { return o == n })
	case last >= 0:
		t.names(p.parent)[p.name], others = others[last], others[:last]
	default:
		delete(t.names(p.parent), p.name)
	}
	if t.hidden[p] = others; len(others) == 0 {
		delete(t.hidden, p)
	}
	t.prune(p.parent)
}

// prune forgets a directory that has neither a name nor entries.
func (t *tree) prune(k key) {
	if d := t.dirs[k]; d != nil && k != t.root && !d.alive && d.home == (place{}) && len(d.names) == 0 {
		delete(t.dirs, k)
	}
}

// add gives an inode a name. Like the other changes, it takes an event that says who made it and when.
func (t *tree) add(n node, p place, by Event) {
	at, found := t.path(p)
	old := t.at(p)
	if t.attach(n, p); found && t.at(p) == n {
		t.tellReplaced(at, old, n, by)
	}
}

func (t *tree) remove(n node, p place, by Event) {
	at, shown := t.shown(n, p)
	if t.detach(n, p); shown {
		t.tellReplaced(at, n, t.at(p), by)
	}
}

func (t *tree) move(n node, from, to place, by Event) {
	source, shown := t.shown(n, from)
	target, found := t.path(to)
	if !shown || !found || !t.yields(to) || within(target, source) {
		t.remove(n, from, by)
		t.add(n, to, by)
		return
	}
	old := t.at(to)
	if old != (node{}) && !n.replaces(old) {
		t.tellReplaced(target, old, node{}, by)
		old = node{}
	}
	t.attach(n, to)
	if t.detach(n, from); n.isDir() {
		t.dir(n.key).home = to
	}
	for s := range t.subscribers {
		if !within(source, s.folder) || !within(target, s.folder) {
			t.tellOne(s, source, n, node{}, by)
			t.tellOne(s, target, old, n, by)
			continue
		}
		e := by.of(Rename, target, n)
		e.From = source
		s.push(e)
	}
	t.tellReplaced(source, node{}, t.at(from), by)
}

// touch tells of a change that leaves the names as they are.
func (t *tree) touch(op Op, n node, p place, by Event) {
	at, shown := t.shown(n, p)
	for s := range t.subscribers {
		if (shown || n.key == t.root) && within(at, s.folder) {
			s.push(by.of(op, at, n))
		}
	}
}

// tellReplaced tells that a path has n in place of old. Either may be none.
func (t *tree) tellReplaced(at string, old, n node, by Event) {
	for s := range t.subscribers {
		t.tellOne(s, at, old, n, by)
	}
}

func (t *tree) tellOne(s *Subscription, at string, old, n node, by Event) {
	if old == n {
		return
	}
	if within(s.folder, at) { // the folder itself comes or goes
		if at, old = s.folder, (node{kind: t.subscribers[s]}); n != (node{}) {
			n = t.lookup(at)
		}
		t.subscribers[s] = n.kind
	}
	switch {
	case !within(at, s.folder):
	case n != node{} && n.replaces(old):
		s.push(by.of(Save, at, n))
	default:
		if old != (node{}) {
			s.push(by.of(Delete, at, old))
		}
		if n != (node{}) {
			t.tellCreated(s, at, n, by)
		}
	}
}

// tellCreated tells of an inode and all that is below it, and reports whether the queue takes more.
func (t *tree) tellCreated(s *Subscription, at string, n node, by Event) bool {
	if !s.push(by.of(Create, at, n)) {
		return false
	}
	names := t.names(n.key)
	return !slices.ContainsFunc(slices.Sorted(maps.Keys(names)), func(name string) bool { return !t.tellCreated(s, path.Join(at, name), names[name], by) })
}

func (e Event) of(op Op, at string, n node) Event {
	e.Op, e.Path, e.Type = op, at, vfs.TypeName(n.kind)
	return e
}

// within reports whether a path is at or below a folder's.
func within(at, folder string) bool {
	rest, found := strings.CutPrefix(at, folder)
	return found && (folder == "" || rest == "" || rest[0] == '/')
}
