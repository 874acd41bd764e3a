package search

import (
	"encoding/hex"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/inode/tags"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

// knownPaths is how many bytes of directories' paths one search keeps.
const knownPaths = 16 << 20

// view is one search's names for directories and members. It needs the index's lock.
type view struct {
	dirs     map[pkb.ID]dir
	root     pkb.ID
	prefixes map[pkb.ID]prefix
	room     int
	members  map[writer]spelling
	orphans  int // matches that no path leads to
	subject  subject
	// ambiguous is set once a name has shown that the query has a second likely meaning.
	ambiguous *Mistake
}

type spelling struct{ shown, folded string }

// prefix is a directory's path, with a slash at its end.
type prefix struct {
	spelling
	found bool
}

func (x *Index) newView() *view {
	v := &view{dirs: x.dirs, root: x.env.Volume.Root(), prefixes: map[pkb.ID]prefix{}, room: knownPaths, members: map[writer]spelling{}}
	for _, m := range slices.Concat(x.env.Roster.Former(), x.env.Roster.Guests().Tickets(), x.env.Roster.Members()) {
		if m.Name != "" {
			v.members[writer(m.ID[:])] = spelling{m.Name, tags.Fold(m.Name)}
		}
	}
	return v
}

func (v *view) writer(w writer) spelling {
	if name, known := v.members[w]; known {
		return name
	}
	id := hex.EncodeToString(w[:])
	return spelling{id, id}
}

func (v *view) prefix(id pkb.ID) prefix {
	if p, known := v.prefixes[id]; known {
		return p
	}
	var names []string
	p := prefix{found: true}
	for at := id; at != v.root && p.found; {
		var d dir
		// A chain that is longer than there are directories is a cycle, which a writer has yet to break.
		d, p.found = v.dirs[at]
		at, names, p.found = d.Parent, append(names, d.Name), p.found && len(names) < len(v.dirs)
	}
	if p.found {
		var path []byte
		for _, name := range slices.Backward(names) {
			if name != "" {
				path = append(append(path, name...), '/')
			}
		}
		p.shown = string(path)
		p.folded = tags.Fold(p.shown)
	}
	const fixed = 128
	if v.room -= fixed + 2*len(p.shown); v.room > 0 {
		v.prefixes[id] = p
	}
	return p
}

// subject is one name of an inode, as a query sees it.
type subject struct {
	*entry
	v      *view
	parent *pkb.ID
	name   string // folded
	orphan bool   // its path was needed, and it has none
}

func (s *subject) path() string {
	p := s.v.prefix(*s.parent)
	s.orphan = !p.found
	return p.folded + s.name
}

func (v *view) caveats(c *Caveats) {
	if v.orphans > 0 {
		c.warn("%s left out, for want of a folder that leads there: try again, and if that lasts run `p2pfs check`", units.Count(v.orphans, "match is", "matches are"))
	}
}

func (v *view) describe(h hit) Match {
	// JSON has no years beyond these, and a file may have any.
	const day, first, last = 24 * 60 * 60, -62167219200, 253402300799
	modified := h.Modified
	modified.Seconds = min(max(modified.Seconds, first+day), last-day)
	return Match{
		Path: h.path, VolumePath: h.path, Type: vfs.TypeName(h.Type), Size: h.Size, Modified: vfs.TimeOf(modified),
		Writer: v.writer(h.Writer).shown, Tags: append([]string{}, h.Tags...), Similarity: h.score,
	}
}
