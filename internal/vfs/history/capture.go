package history

import (
	"context"
	"maps"
	"slices"
	"strings"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// capture finds versions of all inodes that together are a whole tree.
//
// It starts from a survey, whose ranges are of different moments. So an entry may
// name an inode that is older than the name, which is read again. And an inode that
// was being moved may have no entry. Reading its directory again might never catch
// up with it, so it is grafted: the snapshot itself puts it where its link says.
type capture struct {
	*History
	states   map[ID]*capturedInode
	grafts   map[ID]map[string]ID // by directory and name
	degraded bool
	changed  bool // a state has been replaced, or grafted
}

type capturedInode struct {
	heads    []blockstore.Head // siblings
	readable []blockstore.Head // once listed, the versions that the children are from, if there are any
	children []child           // once listed, sorted by name
	listed   bool
	// missed is set once a walk hasn't reached it. Then link is its latest, and isDir is known.
	missed, grafted, isDir bool
	link                   inode.Fact[inode.Link]
}

type child struct {
	name  string
	id    ID
	named pkb.Dot
	isDir bool
}

// list fills in a directory's children.
func (c *capture) list(ctx context.Context, id ID) (*capturedInode, error) {
	s := c.states[id]
	if s.listed {
		return s, nil
	}
	dir, err := call.Step(ctx, func(ctx context.Context) (dir *inode.Inode, err error) {
		dir, s.readable, err = c.loadReadable(ctx, s.heads, c.passOver)
		return dir, err
	})
	if s.listed = true; dir == nil {
		return s, err
	}
	if into, moved := dir.Redirect(); moved {
		s.children = append(s.children, child{id: into, isDir: true})
	}
	err = c.tree.EachPage(ctx, dir, func(page []inode.Listed) error {
		for _, it := range page {
			for _, e := range it.Named {
				s.children = append(s.children, child{it.Name, e.Value.ID, e.Dot, e.Value.Type == vfs.TypeDir})
			}
		}
		return nil
	})
	if c.passOverEntries(ctx, id, dir, err) {
		return s, nil
	}
	return s, err
}

// refresh reads inodes from their replicas again.
func (c *capture) refresh(ctx context.Context, wants []want) error {
	results, err := call.Gather(ctx, wants, func(ctx context.Context, w want) ([]blockstore.Head, error) {
		r, err := c.client.DHT().Get(ctx, dht.Query{ID: w.ID, Floor: pkb.Vector{}.Join(w.Need), MayLack: w.MayLack})
		return headsOf(r.Found), err
	})
	for i := 0; i < len(results) && err == nil; i++ {
		var had []blockstore.Head
		if s := c.states[wants[i].ID]; s != nil {
			had = s.heads
		}
		heads := latest(slices.Concat(had, results[i]))
		if !slices.EqualFunc(heads, had, func(a, b blockstore.Head) bool { return a.Hash == b.Hash }) {
			c.states[wants[i].ID] = &capturedInode{heads: heads}
		}
	}
	return err
}

// indexGrafts gives each name to the latest graft that wants it.
func (c *capture) indexGrafts() {
	c.grafts = map[ID]map[string]ID{}
	for id, s := range c.states {
		if !s.grafted {
			continue
		}
		p := s.link.Value.Place
		if c.grafts[p.Parent] == nil {
			c.grafts[p.Parent] = map[string]ID{}
		}
		if other, ok := c.grafts[p.Parent][p.Name]; !ok || c.states[other].link.Compare(s.link.Stamp) < 0 {
			c.grafts[p.Parent][p.Name] = id
		}
	}
}

// graftUnreached reads again the live inodes that nothing leads to, and grafts those whose directories are behind them.
func (c *capture) graftUnreached(ctx context.Context, reached map[ID]bool) error {
	var missed []want
	was := map[ID]*capturedInode{}
	for _, id := range sortedIDs(c.states) {
		if s := c.states[id]; !reached[id] && slices.ContainsFunc(s.heads, func(head blockstore.Head) bool { return !head.Deleted }) {
			missed, was[id] = append(missed, want{ID: id, MayLack: true}), s
		}
	}
	if err := c.refresh(ctx, missed); err != nil {
		return err
	}
	missed = slices.DeleteFunc(missed, func(w want) bool { return c.states[w.ID].missed })
	_, err := call.Gather(ctx, missed, func(ctx context.Context, w want) (*capturedInode, error) {
		s := c.states[w.ID]
		n, err := c.load(ctx, s.heads...)
		if s.missed = true; err == nil && len(n.Links) > 0 && !c.tree.IsSystem(w.ID, n) {
			s.link, s.isDir = n.Links[0], n.IsDir()
		}
		if errs.KindOf(err) != errs.NotExist && c.isGone(w.ID, err) {
			return s, nil // no name leads to it
		}
		return s, err
	})
	if err != nil {
		return err
	}
	for _, w := range missed {
		s := c.states[w.ID]
		// An inode that keeps its link, in a directory that nothing leads to, needs no new round however often it is written.
		if before := was[w.ID]; before.missed && before.link.Same(s.link) {
			s.grafted = before.grafted
		} else if s.link.Dot.N > 0 {
			if s.grafted, err = c.needsGraft(ctx, s.link); err != nil {
				return err
			}
			c.changed = true
		}
	}
	return nil
}

// needsGraft reports whether a directory lacks an entry for a link, and has no later one for its name.
func (c *capture) needsGraft(ctx context.Context, link inode.Fact[inode.Link]) (bool, error) {
	place := link.Value.Place
	if c.states[place.Parent] == nil {
		if err := c.refresh(ctx, []want{{ID: place.Parent, MayLack: true}}); err != nil || c.states[place.Parent] == nil {
			return false, err
		}
	}
	dir, err := c.list(ctx, place.Parent)
	if err != nil {
		return false, err
	}
	_, taken := slices.BinarySearchFunc(dir.children, place.Name, func(c child, name string) int { return strings.Compare(c.name, name) })
	return !taken || !covers(dir.heads, link.Dot), nil
}

// walk returns all that the top directory leads to.
func (c *capture) walk(ctx context.Context) (reached map[ID]bool, err error) {
	c.indexGrafts()
	reached = map[ID]bool{}
	for level := []child{{id: c.tree.Root(), isDir: true}}; len(level) > 0; {
		var behind []want
		for _, it := range level {
			if s := c.states[it.id]; s == nil || !covers(s.heads, it.named) {
				behind = append(behind, want{ID: it.id, Need: it.named})
			}
		}
		if err := c.refresh(ctx, behind); err != nil {
			return nil, err
		}
		var dirs []ID
		for _, it := range level {
			if it.isDir && !reached[it.id] {
				dirs = append(dirs, it.id)
			}
			reached[it.id] = true
		}
		if _, err := call.GatherLong(ctx, dirs, c.list); err != nil {
			return nil, err
		}
		c.changed, level = c.changed || len(behind) > 0, nil
		for _, dir := range dirs {
			for _, it := range c.states[dir].children {
				if _, hidden := c.grafts[dir][it.name]; !hidden {
					level = append(level, it)
				}
			}
			for _, name := range slices.Sorted(maps.Keys(c.grafts[dir])) {
				id := c.grafts[dir][name]
				level = append(level, child{id: id, isDir: c.states[id].isDir})
			}
		}
	}
	return reached, nil
}

// captureRounds bounds a capture, which needs a round for each step of a chain of moves.
const captureRounds = 100

// capture returns a snapshot's records.
func (h *History) capture(ctx context.Context) (records []byte, degraded bool, err error) {
	c := &capture{History: h, states: map[ID]*capturedInode{}}
	c.degraded, err = h.survey(ctx, dht.Scope{Keep: true}, func(id ID, heads []blockstore.Head) { c.states[id] = &capturedInode{heads: latest(heads)} })
	if err != nil {
		return nil, false, err
	}
	for range captureRounds {
		c.changed = false
		reached, err := c.walk(ctx)
		if err == nil {
			err = c.graftUnreached(ctx, reached)
		}
		if err != nil {
			return nil, false, err
		}
		if c.changed {
			continue
		}
		for _, id := range sortedIDs(reached) {
			heads := c.states[id].readable
			if len(heads) == 0 {
				heads = c.states[id].heads
			}
			for _, head := range heads {
				records = appendRecord(records, id, versionRecord, head.Hash)
			}
			for _, name := range slices.Sorted(maps.Keys(c.grafts[id])) {
				records = appendRecord(records, id, graftRecord, c.grafts[id][name])
			}
		}
		return records, c.degraded, nil
	}
	return nil, false, errs.New(errs.Busy, "files are being moved faster than a snapshot can follow: try again")
}
