package search

import (
	"context"
	"maps"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/consistency/batch"
	"p2pfs/consistency/feed"
	"p2pfs/dht"
	"p2pfs/dht/placement"
	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/job"
	"p2pfs/internal/units"
)

const (
	// readers is how many inodes have their blocks read at a time.
	readers = 8
	// readTimeout bounds the wait for one block.
	readTimeout = 15 * time.Second
)

// pass is one update of the index.
type pass struct {
	*Index
	meter *job.Meter
	wants []batch.Want
	olds  []entry // what the index has for each
	read  int
	// parents is the directories that new entries are in, and that the index lacked then.
	parents map[pkb.ID]bool
}

// update locks the index, and brings it up to date. If that is cut off, what it has read stays.
func (x *Index) update(ctx context.Context, m *job.Meter, c *Caveats) (unlock func(), err error) {
	if unlock, err = x.lock(ctx, m); err != nil {
		return nil, err
	}
	degraded, err := (&pass{Index: x, meter: m, parents: map[pkb.ID]bool{}}).run(ctx)
	if err == nil && degraded && x.env.Roster.Settings().Strict {
		err = errs.New(errs.Unreachable, "too few members are online for a strict volume: see `p2pfs status`")
	}
	if err != nil {
		unlock()
		return nil, err
	}
	if c.Warnings = []string{}; degraded {
		c.warn("too few members are online, so what only the others have is missing")
	}
	stale := 0
	for _, s := range x.pages {
		stale += s.stale
	}
	if stale > 0 {
		c.warn("%s missing or out of date, as the latest version can't be read now: see `p2pfs status`", units.Count(stale, "file or folder may be", "files or folders may be"))
	}
	return unlock, nil
}

func (p *pass) run(ctx context.Context) (degraded bool, err error) {
	if err := p.load(); err != nil {
		return false, err
	}
	next, degraded, err := feed.Changes(ctx, p.env.Client, p.cursor, func(part feed.Part) error { return p.visit(ctx, part) })
	if err == nil {
		err = p.flush(ctx)
	}
	if err == nil {
		err = p.findParents(ctx)
	}
	if err != nil {
		return false, err
	}
	p.cursor = next
	p.saveHead()
	return degraded, nil
}

// visit reads what differs from the index, and asks after what may be gone.
func (p *pass) visit(ctx context.Context, part feed.Part) error {
	if part.Range == 0 { // it may be starting over
		if err := p.flush(ctx); err != nil {
			return err
		}
	}
	if len(part.Changes) == 0 && !part.Afresh && p.pages[part.Range].stale == 0 {
		return nil
	}
	page, err := p.page(int(part.Range))
	if err != nil {
		return err
	}
	for _, c := range part.Changes {
		old := entry{ID: c.ID}
		if i, found := page.find(c.ID); found {
			old = page.entries[i]
		}
		if !old.Stale && (c.Unsent || slices.ContainsFunc(c.Copies, func(c dht.Copy) bool { return c.Tag != old.Tag })) {
			p.want(batch.Want{Change: c, Floor: old.Vector}, old)
		}
	}
	for i := range page.entries {
		if old := &page.entries[i]; old.Stale || part.Afresh {
			if _, listed := part.Find(old.ID); old.Stale || !listed {
				p.want(batch.Want{Change: feed.Change{ID: old.ID}}, *old)
			}
		}
	}
	p.meter.Note("indexing: %d%%, %d files and folders read", 100*int(part.Range)/placement.Ranges, p.read)
	if len(p.wants) < batch.Size {
		return nil
	}
	return p.flush(ctx)
}

func (p *pass) want(w batch.Want, old entry) {
	p.wants, p.olds = append(p.wants, w), append(p.olds, old)
}

// flush reads the inodes that are wanted, and stores their entries.
func (p *pass) flush(ctx context.Context) error {
	for len(p.wants) > 0 {
		n := min(len(p.wants), 2*batch.Size)
		found, err := batch.Load(ctx, p.env.Client, p.wants[:n])
		if err != nil {
			return err
		}
		entries := make([]revision, n)
		batch.Each(found, readers, func(i int, f batch.Found) { entries[i] = p.next(ctx, p.olds[i], f) })
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := p.storeEntries(entries); err != nil {
			return err
		}
		p.wants, p.olds, p.read = p.wants[n:], p.olds[n:], p.read+n
	}
	return nil
}

// next returns what takes the place of an entry. Only a majority's word takes it back in time.
func (p *pass) next(ctx context.Context, old entry, f batch.Found) revision {
	unread := revision{entry: entry{ID: old.ID, Stale: true}}
	switch {
	case f.Incomplete && old.Vector.Includes(f.Versions.Vector()):
		return unread
	case len(f.Versions) == 0:
		return revision{entry: entry{ID: old.ID}}
	}
	n, err := p.merged(ctx, f.Versions)
	if err != nil {
		return unread
	}
	e := p.entryOf(old.ID, f.Versions, n)
	e.Stale = f.Incomplete
	return revision{e, n, pkb.Actor(f.Versions[0].Writer[:])}
}

func (p *pass) storeEntries(entries []revision) error {
	byRange := map[int][]revision{}
	for _, e := range entries {
		r := int(placement.RangeOf(e.ID))
		byRange[r] = append(byRange[r], e)
		for _, place := range e.Places {
			if _, known := p.dirs[place.Parent]; !known {
				p.parents[place.Parent] = true
			}
		}
	}
	for _, r := range slices.Sorted(maps.Keys(byRange)) {
		if err := p.put(r, byRange[r]); err != nil {
			return err
		}
	}
	return nil
}

// findParents reads directories that were made during the listing, as older files may have moved into them.
func (p *pass) findParents(ctx context.Context) error {
	asked := map[pkb.ID]bool{p.env.Volume.Root(): true}
	for len(p.parents) > 0 {
		for id := range p.parents {
			if _, known := p.dirs[id]; known || asked[id] {
				continue
			}
			page, err := p.page(int(placement.RangeOf(id)))
			if err != nil {
				return err
			}
			if _, found := page.find(id); !found {
				asked[id] = true
				p.want(batch.Want{Change: feed.Change{ID: id}}, entry{ID: id})
			}
		}
		clear(p.parents)
		if err := p.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (x *Index) merged(ctx context.Context, versions pkb.Siblings) (*inode.Inode, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return x.env.Client.Merged(ctx, versions)
}

// io reads blocks with a deadline for each, as a file may have any number.
func (x *Index) io() inode.IO {
	io := x.env.Client.NewBlocks().IO()
	io.Blocks = timedBlocks{io.Blocks}
	return io
}

type timedBlocks struct{ btree.Blocks }

func (b timedBlocks) Get(ctx context.Context, ref chb.Ref) (chb.Opened, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return b.Blocks.Get(ctx, ref)
}
