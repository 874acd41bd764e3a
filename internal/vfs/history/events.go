package history

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// What an Event did.
const (
	Saved   = "saved"
	Deleted = "deleted"
	Moved   = "moved"
)

// Event is one step in the history of a path. Its writer and To are outside text.
type Event struct {
	Time   time.Time `json:"time"`
	What   string    `json:"event"`
	Type   string    `json:"type"`
	Size   int64     `json:"size"`
	Writer string    `json:"writer"`
	To     string    `json:"to,omitempty"` // where it was moved, from the top of the volume

	head  blockstore.Head
	dot   pkb.Dot
	order [2]int64    // when its directory got its name, and when it did
	named pkb.Dot     // the change that gave it the name
	home  inode.Place // after a move
	early bool        // it had another name then
}

// occupant is an inode that has had a name in a directory.
type occupant struct {
	id    ID
	place inode.Place
	kind  uint32
	// named is when the directory says that it got the name, each time. Those are in order whatever the clocks.
	named       map[pkb.Dot]int64
	from, until int64
	above       *occupant
}

// tenure is the occupants of one name in one directory.
type tenure struct {
	dir   *occupant
	name  string
	found map[ID]*occupant
}

func (t tenure) meet(id ID, kind uint32, from int64) *occupant {
	if t.found[id] == nil {
		t.found[id] = &occupant{id, inode.Place{Parent: t.dir.id, Name: t.name}, kind, map[pkb.Dot]int64{}, from, t.dir.until, t.dir}
	}
	return t.found[id]
}

// occupants returns the inodes that some directories' versions, or their own tombstones, show under a name.
func (ts *tombstones) occupants(ctx context.Context, dirs []*occupant, name string) (all []*occupant, err error) {
	dirs = slices.DeleteFunc(dirs, func(dir *occupant) bool { return dir.kind != vfs.TypeDir })
	tenures, err := call.GatherLong(ctx, dirs, func(ctx context.Context, dir *occupant) (tenure, error) { return ts.tenure(ctx, dir, name) })
	if err != nil {
		return nil, err
	}
	var parents, met []ID
	for _, t := range tenures {
		parents, met = append(parents, t.dir.id), slices.AppendSeq(met, maps.Keys(t.found))
	}
	if err := ts.read(ctx, ts.places.Named(parents, name, met)); err != nil {
		return nil, err
	}
	for _, t := range tenures {
		for _, tomb := range ts.children[t.dir.id] {
			if tomb.place.Name == name {
				t.meet(tomb.id, tomb.kind, tomb.deleted.Time)
			}
		}
		for _, id := range sortedIDs(t.found) {
			if all = append(all, t.found[id]); ts.byID[id] != nil { // its own versions say when it went
				t.found[id].until = t.dir.until
			}
		}
	}
	return all, nil
}

// tenure returns the inodes that a directory's versions show under a name.
func (ts *tombstones) tenure(ctx context.Context, dir *occupant, name string) (tenure, error) {
	t := tenure{dir, name, map[ID]*occupant{}}
	var last inode.Facts[inode.Entry]
	err := ts.eachNamed(ctx, dir.id, name, func(head blockstore.Head, named inode.Facts[inode.Entry]) {
		for _, e := range last {
			if !named.Has(e) && head.Vector.Covers(e.Dot) {
				t.found[e.Value.ID].until = min(head.Time, dir.until)
			}
		}
		for _, e := range named {
			o := t.meet(e.Value.ID, e.Value.Type, e.Time)
			o.named[e.Dot], o.until = e.Time, dir.until
		}
		last = named
	})
	return t, err
}

// Events returns all that has had a path from the top of the volume, the oldest first.
// The times rise, even where the writers' clocks disagree.
func (h *History) Events(ctx context.Context, at string) (events []Event, degraded bool, err error) {
	ts, err := h.indexTombstones(ctx)
	if err != nil {
		return nil, false, err
	}
	events, err = ts.events(ctx, at)
	return events, ts.degraded, err
}

// events is Events for tombstones that have their places.
func (ts *tombstones) events(ctx context.Context, at string) ([]Event, error) {
	occupants := []*occupant{{id: ts.tree.Root(), kind: vfs.TypeDir, until: math.MaxInt64, above: &occupant{until: math.MaxInt64}}}
	for name := range strings.FieldsFuncSeq(at, func(r rune) bool { return r == '/' }) {
		var err error
		if occupants, err = ts.occupants(ctx, occupants, name); err != nil {
			return nil, err
		}
	}
	lives, err := call.GatherLong(ctx, occupants, ts.eventsOf)
	if err != nil {
		return nil, err
	}
	all := slices.Concat(lives...)
	slices.SortStableFunc(all, func(a, b Event) int { return slices.Compare(a.order[:], b.order[:]) })
	var events []Event
	for i, e := range all {
		// What was replaced needs no line of its own, and what a file was before matters only if nothing else had the name.
		if next := all[min(i+1, len(all)-1)]; e.early && e.named != all[0].named ||
			e.What != Saved && next.head.ID != e.head.ID && (e.dot == next.named || !e.Time.Before(next.Time)) {
			continue
		}
		if len(events) > 0 && !e.Time.After(events[len(events)-1].Time) {
			e.Time = events[len(events)-1].Time.Add(1)
		}
		if e.What == Moved {
			if e.To, _, err = ts.locate(ctx, e.home); err != nil {
				return nil, err
			}
		}
		events = append(events, e)
	}
	if len(events) == 0 {
		return nil, errs.New(errs.NotExist, "nothing has had that path, as far back as history is kept: `p2pfs trash` lists what was deleted")
	}
	return events, nil
}

// eventsOf returns what happened to an inode under one name. It goes through the inode's versions, and
// notes a save for each new content or new link, and a delete or a move when the link goes.
func (ts *tombstones) eventsOf(ctx context.Context, t *occupant) (events []Event, err error) {
	var link inode.Stamp            // by which it has the name, or had it last
	shown := map[[2]pkb.Dot]bool{}  // the pairs of a link and a content that have an event
	here, unwritten := false, false // it has the name; its last event is of a file that was only just made
	err = ts.eachVersion(ctx, t.id, func(head blockstore.Head, n *inode.Inode) error {
		add := func(what string, by inode.Stamp) {
			events = append(events, Event{
				Time: time.Unix(0, by.Time), What: what, Type: vfs.TypeName(n.Type), Size: n.Contents.Latest().Size, Writer: ts.tree.WriterName(by.Dot.Actor),
				head: head, dot: by.Dot, named: link.Dot, home: n.Home(), order: [2]int64{t.above.from, link.Time}, early: link.Time == 0,
			})
		}
		made, whole := vfs.ContentStamp(n)
		if n.IsDir() && len(n.Times) > 0 {
			made, whole = n.Times[0].Stamp, !n.Deleted()
		}
		linked := slices.IndexFunc(n.Links, func(l inode.Fact[inode.Link]) bool { return l.Value.Place == t.place })
		removed := slices.IndexFunc(n.Tombstones, func(f inode.Fact[inode.Tombstone]) bool { return f.Value.Place == t.place })
		switch {
		case linked >= 0:
			link, here = n.Links[linked].Stamp, true
			link.Time = cmp.Or(t.named[link.Dot], link.Time)
		case link.Time == 0 && (removed >= 0 || t.id == ts.tree.Root()): // no version with the name is kept
			link, here = inode.Stamp{Dot: made.Dot, Time: n.Born}, true
		}
		leaves := here && linked < 0 && t.id != ts.tree.Root() && n.Vector.Covers(link.Dot)
		if key := [2]pkb.Dot{link.Dot, made.Dot}; whole && !shown[key] && (linked >= 0 || link.Time == 0 || here && (removed >= 0 || !leaves)) {
			if last := len(events) - 1; last >= 0 && (unwritten || events[last].early && events[last].dot == made.Dot) {
				events = events[:last]
			}
			by := inode.Stamp{Dot: cmp.Or(made.Dot, link.Dot), Time: max(made.Time, link.Time)}
			add(Saved, by)
			shown[key], unwritten = true, neverWritten(n)
		}
		if _, merged := n.Redirect(); leaves && !merged {
			if here, unwritten = false, false; removed >= 0 {
				add(Deleted, n.Tombstones[removed].Stamp)
			} else if len(n.Links) > 0 {
				add(Moved, n.Links[0].Stamp)
			} else if len(n.Tombstones) > 0 {
				add(Deleted, n.Tombstones[0].Stamp)
			}
		}
		return nil
	})
	first := slices.IndexFunc(events, func(e Event) bool { return !e.early })
	if first < 0 {
		return nil, err
	}
	for i := range events[:first] {
		events[i].order, events[i].named = events[first].order, events[first].named
	}
	return slices.DeleteFunc(events, func(e Event) bool { return e.Time.UnixNano() > t.above.until }), err
}

// savedAt returns the version that a path's history lists for exactly that time.
func (ts *tombstones) savedAt(ctx context.Context, at string, t time.Time) (original, error) {
	events, err := ts.events(ctx, at)
	i := slices.IndexFunc(events, func(e Event) bool { return e.What == Saved && e.Type != vfs.TypeName(vfs.TypeDir) && e.Time.Equal(t) })
	if i < 0 {
		return original{}, cmp.Or(err, errs.New(errs.NotExist, "that version is no longer kept: choose another from the history"))
	}
	return ts.fromVersion(events[i].head), nil
}

// Version returns the file that Events lists for a path and a time, or with no time the present one.
func (h *History) Version(ctx context.Context, at string, saved time.Time) (vfs.Version, error) {
	it, err := h.versionAt(ctx, at, saved)
	if err != nil {
		return vfs.Version{}, err
	}
	n, err := call.Step(ctx, it.load)
	if err != nil {
		return vfs.Version{}, err
	}
	return h.tree.Version(it.id, n)
}

func (h *History) versionAt(ctx context.Context, at string, saved time.Time) (original, error) {
	if saved.IsZero() {
		w, err := h.tree.FindPath(ctx, at)
		return fromTree(h.tree, "", w), err
	}
	ts, err := h.indexTombstones(ctx)
	if err != nil {
		return original{}, err
	}
	return ts.savedAt(ctx, at, saved)
}
