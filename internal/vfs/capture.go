package vfs

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/shelf"
)

// captureRounds is how often a capture looks again at what was moving.
const captureRounds = 100

// capture finds versions of all inodes that together are a whole tree.
//
// It starts from a survey, whose ranges are of different moments. So an entry may
// name an inode that is older than the name, and an inode that was being moved
// may have no entry. Both are read again, until neither is left.
type capture struct {
	*Volume
	states   map[ID]*captured
	degraded bool
}

type captured struct {
	heads    []shelf.Head // siblings
	children []child      // once listed
	listed   bool
	// stray is set if no entry named it, and its directories have been read again since.
	stray bool
}

type child struct {
	want
	isDir bool
}

func (s *captured) deleted() bool {
	return !slices.ContainsFunc(s.heads, func(h shelf.Head) bool { return !h.Deleted })
}

// capture returns a snapshot's records.
func (v *Volume) capture(ctx context.Context) (records []byte, degraded bool, err error) {
	c := &capture{Volume: v, states: map[ID]*captured{}}
	c.degraded, err = v.survey(ctx, false, func(id ID, heads []shelf.Head) { c.states[id] = &captured{heads: heads} })
	if err != nil {
		return nil, false, err
	}
	for range captureRounds {
		reached, err := c.walk(ctx)
		if err != nil {
			return nil, false, err
		}
		if more, err := c.chase(ctx, reached); err != nil {
			return nil, false, err
		} else if more {
			continue
		}
		for _, id := range sortedIDs(reached) {
			for _, h := range c.states[id].heads {
				records = append(append(records, id[:]...), h.Hash[:]...)
			}
		}
		return records, c.degraded, nil
	}
	return nil, false, errs.New(errs.Busy, "files are being moved faster than a snapshot can follow: try again")
}

func sortedIDs[T any](set map[ID]T) []ID {
	return slices.SortedFunc(maps.Keys(set), func(a, b ID) int { return bytes.Compare(a[:], b[:]) })
}

// walk returns all that the top directory leads to.
func (c *capture) walk(ctx context.Context) (reached map[ID]bool, err error) {
	reached = map[ID]bool{}
	for level := []child{{want{ID: c.root}, true}}; len(level) > 0; {
		var behind []want
		for _, it := range level {
			if s := c.states[it.ID]; s == nil || !covers(s.heads, it.Need) {
				behind = append(behind, it.want)
			}
		}
		if err := c.refresh(ctx, behind); err != nil {
			return nil, err
		}
		var dirs []*captured
		for _, it := range level {
			// A directory that was met before has to be walked again if it has just been refreshed.
			if s := c.states[it.ID]; it.isDir && (!reached[it.ID] || !s.listed) {
				dirs = append(dirs, s)
			}
			reached[it.ID], c.states[it.ID].stray = true, false
		}
		lists, err := gatherLong(ctx, dirs, c.list)
		if err != nil {
			return nil, err
		}
		for i, s := range dirs {
			s.children, s.listed = lists[i], true
		}
		level = slices.Concat(lists...)
	}
	return reached, nil
}

func (c *capture) list(ctx context.Context, s *captured) ([]child, error) {
	if s.listed {
		return s.children, nil
	}
	dir, err := step(ctx, func(ctx context.Context) (*inode.Inode, error) { return c.load(ctx, s.heads...) })
	if err != nil {
		return nil, err
	}
	var children []child
	if into, moved := dir.Redirect(); moved {
		children = append(children, child{want{ID: into}, true})
	}
	err = c.eachPage(ctx, dir, func(page []inode.Listed) error {
		for _, it := range page {
			for _, e := range it.Named {
				children = append(children, child{wantOf(e), e.Value.Type == TypeDir})
			}
		}
		return nil
	})
	return children, err
}

// refresh reads inodes from their replicas again.
func (c *capture) refresh(ctx context.Context, wants []want) error {
	for part := range slices.Chunk(wants, pageItems) {
		results, err := gather(ctx, part, func(ctx context.Context, w want) (dht.Result, error) {
			return c.client.DHT().Get(ctx, dht.Query{ID: w.ID, Floor: pkb.Vector{}.Join(w.Need), MayLack: w.MayLack})
		})
		if err != nil {
			return err
		}
		for i, r := range results {
			var had []shelf.Head
			if s := c.states[part[i].ID]; s != nil {
				had = s.heads
			}
			heads := latest(slices.Concat(had, headsOf(r.Found)))
			if !slices.EqualFunc(heads, had, func(a, b shelf.Head) bool { return a.Hash == b.Hash }) {
				c.states[part[i].ID] = &captured{heads: heads}
			}
			c.degraded = c.degraded || r.Degraded
		}
	}
	return nil
}

// chase reads again the live inodes that no entry names, and then the directories
// that they say they are in. One that has stayed as it was since then has no name.
func (c *capture) chase(ctx context.Context, reached map[ID]bool) (more bool, err error) {
	var missed []want
	for _, id := range sortedIDs(c.states) {
		if !reached[id] && !c.states[id].deleted() && !slices.Contains(c.system, id) {
			missed = append(missed, want{ID: id, MayLack: true})
		}
	}
	if err := c.refresh(ctx, missed); err != nil {
		return false, err
	}
	missed = slices.DeleteFunc(missed, func(w want) bool { return c.states[w.ID].stray })
	places, err := gather(ctx, missed, func(ctx context.Context, w want) ([]inode.Place, error) {
		n, err := c.load(ctx, c.states[w.ID].heads...)
		if err != nil {
			return nil, err
		}
		// What has been deleted meanwhile may have given way to a file that its directory doesn't show yet.
		return append(n.Places(), n.Home()), nil
	})
	if err != nil {
		return false, err
	}
	parents := map[ID]bool{}
	for i, w := range missed {
		c.states[w.ID].stray = true
		for _, p := range places[i] {
			if !slices.Contains(c.system, p.Parent) && p.Name != "" {
				parents[p.Parent] = true
			}
		}
	}
	var wants []want
	for _, id := range sortedIDs(parents) {
		wants = append(wants, want{ID: id, MayLack: true})
	}
	return len(wants) > 0, c.refresh(ctx, wants)
}
