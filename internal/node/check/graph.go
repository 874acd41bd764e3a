package check

import (
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
)

// vertex is what is kept of an inode.
type vertex struct {
	vector  pkb.Vector
	links   []entry
	home    inode.Place
	kind    uint32
	dir     bool
	deleted bool
	hidden  bool // it is deleted, with work that the delete hadn't seen
	opaque  bool // it, or some of its entries, can't be read
}

func vertexOf(n *inode.Inode) *vertex {
	v := &vertex{vector: n.Vector, home: n.Home(), kind: n.Type, dir: n.IsDir(), deleted: n.Deleted(), hidden: n.Deleted() && n.Unresolved()}
	for _, l := range n.Links {
		v.links = append(v.links, entry{l.Value.Place, l.Stamp})
	}
	return v
}

// entry is a name with the change that gave it: a directory's entry, or an inode's link.
type entry struct {
	inode.Place
	inode.Stamp
}

type graph struct {
	inodes  map[pkb.ID]*vertex
	entries map[pkb.ID][]entry // by the inode that they name
}

// loops returns the directories that are inside themselves, each with the others on its loop.
func (g graph) loops() map[pkb.ID][]pkb.ID {
	loops, visited := map[pkb.ID][]pkb.ID{}, map[pkb.ID]bool{}
	for id := range g.inodes {
		var chain []pkb.ID
		for v := g.inodes[id]; v != nil && v.dir && !v.deleted && !visited[id]; v = g.inodes[id] {
			chain, visited[id], id = append(chain, id), true, v.home.Parent
		}
		if i := slices.Index(chain, id); i >= 0 {
			for _, member := range chain[i:] {
				loops[member] = chain[i:]
			}
		}
	}
	return loops
}

// verdict is what is wrong with the names of one inode. It has no kind if nothing is.
type verdict struct {
	kind    Kind
	detail  string
	resolve bool // resolving its conflict mends it, and not the plan
	plan    vfs.Renaming
}

// leftByGuest reports whether a guest that was killed within a change explains an inode's wrong names: it
// has made a link and nothing since, or a link's entry has been removed from a directory that guests change.
func leftByGuest(v *vertex, named []entry, dirs map[pkb.ID]*inode.Inode, byGuest func(pkb.Dot) bool) bool {
	if v == nil || slices.ContainsFunc(named, func(e entry) bool { return !v.vector.Covers(e.Dot) }) {
		return false // a version is lost
	}
	return slices.ContainsFunc(v.links, func(l entry) bool {
		dir := dirs[l.Parent]
		removed := dir != nil && dir.Vector.Covers(l.Dot) && !slices.ContainsFunc(named, func(e entry) bool { return e.Place == l.Place })
		return byGuest(l.Dot) && v.vector.Count(l.Dot.Actor) == l.Dot.N || removed && slices.ContainsFunc(dir.Vector, byGuest)
	})
}

// judge compares an inode, which is nil if it is lost, with the entries that name it.
func judge(v *vertex, named []entry) (out verdict) {
	if v == nil {
		for _, e := range named {
			out.kind, out.detail = LostInode, "it is lost, and only its name is left"
			out.plan.Drop = append(out.plan.Drop, e.Place)
		}
		return out
	}
	var sound, ahead, unlinked []inode.Place
	for _, e := range named {
		switch {
		case !v.vector.Covers(e.Dot):
			ahead = append(ahead, e.Place)
		case slices.ContainsFunc(v.links, func(l entry) bool { return l.Place == e.Place }):
			sound = append(sound, e.Place)
		default:
			unlinked = append(unlinked, e.Place)
		}
	}
	for _, l := range v.links {
		if !slices.Contains(sound, l.Place) {
			out.kind, out.detail = BadLink, "it has a name that its directory lacks"
			out.plan.Drop = append(out.plan.Drop, l.Place)
		}
	}
	out.plan.Drop = slices.Concat(out.plan.Drop, ahead, unlinked)
	switch {
	case len(ahead) > 0:
		out.kind, out.detail, out.plan.Give = BadLink, "it is older than its name, as a change to it is lost", ahead
	case len(unlinked) > 0:
		if out.kind, out.detail = BadLink, "its directory has a name for it that it no longer has"; len(sound) == 0 && !v.deleted {
			out.plan.Give = unlinked[:1]
		}
	case len(sound) == 0 && !v.deleted:
		out.kind, out.detail, out.plan.Found = Orphan, "no directory names it; a repair puts it into lost+found", true
	case v.hidden:
		return verdict{kind: Orphan, detail: "it was deleted while it was changed, and hasn't got its name back", resolve: true}
	}
	return out
}
