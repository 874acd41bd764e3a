package search

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency/feed"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/placement"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/job"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
	"p2pfs/internal/wire"
)

const (
	// layout changes with the meaning of the stored records. An index with another one is made anew.
	layout = 2
	// pageMemory is how many bytes of pages stay in memory. The others are read for each search.
	pageMemory = 64 << 20
	// matchTimeout is the longest that a query may take to go through the index.
	matchTimeout = 30 * time.Second
	// quietFor is how long a search goes before it reports progress.
	quietFor = time.Second
)

// Index is what this node knows of every inode. It does no work but in its
// methods, which are safe for concurrent use.
type Index struct {
	env      job.Env
	system   []pkb.ID
	sealer   store.Sealer
	observer atomic.Pointer[func(Change)]

	using  syncutil.Locks[struct{}] // covers the rest
	loaded bool
	cursor feed.Cursor
	saved  head
	digest blockstore.Tag // of all entries
	pages  []pageInfo     // by range
	memory int            // that pages may still take
	dirs   map[pkb.ID]dir
}

// New returns the index in env.Store, which it doesn't read yet.
func New(env job.Env) *Index {
	return &Index{env: env, system: env.Volume.SystemDirs(), sealer: env.Sealer("search index"), memory: pageMemory}
}

// head is the record in store.SearchHead.
type head struct {
	Layout int            `cbor:"1,keyasint"`
	Cursor string         `cbor:"2,keyasint"`
	Digest blockstore.Tag `cbor:"3,keyasint"` // of the entries that the cursor is good for
}

func (x *Index) entryOf(id pkb.ID, versions pkb.Siblings, n *inode.Inode) entry {
	e := entry{ID: id, Tag: blockstore.TagOf(versions), Vector: versions.Vector(), Type: n.Type}
	if into, moved := n.Redirect(); moved {
		e.Into = &into
	}
	places := n.Places()
	if link, resurrected := n.Resurrected(); resurrected {
		places = slices.DeleteFunc(places, func(p inode.Place) bool { return p == link.Value.Place })
	}
	if n.IsDir() {
		places = places[:min(len(places), 1)]
	}
	if e.Places = slices.DeleteFunc(places, func(p inode.Place) bool { return slices.Contains(x.system, p.Parent) }); len(e.Places) == 0 && id != x.env.Volume.Root() {
		return e
	}
	e.Modified, e.Attributes = n.Times.Latest().Mtime, attributesOf(n)
	if n.IsDir() {
		e.Entries = hashOf(wire.Encode(n.Entries))
	}
	e.Tags = vfs.TagsOf(n)
	if len(n.Contents) > 0 {
		e.Size, e.Content, e.Writer = n.Contents.Latest().Size, contentOf(n), writer(n.Contents[0].Dot.Actor[:])
	} else if len(n.Times) > 0 {
		e.Writer = writer(n.Times[0].Dot.Actor[:])
	}
	return e
}

func pageKey(r int) []byte {
	return store.SearchPages.Key(binary.BigEndian.AppendUint16(nil, uint16(r)))
}

// read returns a page from the disk. One that doesn't parse is empty, which the digest then shows.
func (x *Index) read(r int) (p *page, size int, err error) {
	record, err := x.env.Store.Get(pageKey(r))
	if err != nil {
		return nil, 0, fmt.Errorf("read the search index: %w", err)
	}
	if p = (&page{r: r}); x.sealer.Open(pageKey(r), record, &p.entries) != nil {
		p.entries = nil
	}
	return p, p.prepare(), nil
}

func (x *Index) page(r int) (*page, error) {
	if p := x.pages[r].page; p != nil {
		return p, nil
	}
	p, _, err := x.read(r)
	return p, err
}

// replacePage takes note that a page has taken the place of another.
func (x *Index) replacePage(old, p *page, size int) {
	for i := range old.entries {
		x.digest.Mix(old.entries[i].Tag)
		delete(x.dirs, old.entries[i].ID)
	}
	x.memory += x.pages[p.r].size
	var s pageInfo
	if size <= x.memory {
		s.page, s.size, x.memory = p, size, x.memory-size
	}
	for i := range p.entries {
		e := &p.entries[i]
		if x.digest.Mix(e.Tag); e.Stale {
			s.stale++
		}
		if e.Into != nil {
			x.dirs[e.ID] = dir{Parent: *e.Into}
		} else if e.Type == inode.TypeDir && len(e.Places) > 0 {
			x.dirs[e.ID] = e.Places[0]
		}
	}
	x.pages[p.r] = s
}

// load reads the index once. If pages were lost, or an update was cut off, everything is listed again.
func (x *Index) load() error {
	if x.loaded {
		return nil
	}
	record, err := x.env.Store.Get(store.SearchHead.Key())
	if err != nil {
		return fmt.Errorf("read the search index: %w", err)
	}
	var h head
	if x.sealer.Open(store.SearchHead.Key(), record, &h) != nil || h.Layout != layout {
		if err := x.erase(); err != nil {
			return err
		}
	}
	for _, s := range x.pages {
		x.memory += s.size
	}
	x.pages, x.dirs, x.digest = make([]pageInfo, placement.Ranges), map[pkb.ID]dir{}, blockstore.Tag{}
	for r := range x.pages {
		p, size, err := x.read(r)
		if err != nil {
			return err
		}
		x.replacePage(new(page), p, size)
	}
	if x.loaded = true; h.Layout == layout && h.Digest == x.digest {
		x.cursor.Replicas, x.saved = []byte(h.Cursor), h
	}
	return nil
}

func (x *Index) erase() error {
	var b store.Batch
	for _, space := range []store.Space{store.SearchPages, store.SearchSketches} {
		err := space.Each(x.env.Store, func(key, _ []byte) error {
			b.Delete(space.Key(key))
			return nil
		})
		if err != nil {
			return fmt.Errorf("read the search index: %w", err)
		}
	}
	return x.write(&b, store.SearchHead.Key(), head{Layout: layout})
}

// saveHead comes after the pages that the cursor has passed, and a crash keeps no batch without the earlier ones.
func (x *Index) saveHead() {
	// Without it, as on a full disk, the answer is as good, and a restart only lists more.
	if h := (head{layout, string(x.cursor.Replicas), x.digest}); h != x.saved && x.write(new(store.Batch), store.SearchHead.Key(), h) == nil {
		x.saved = h
	}
}

// put stores entries of one range, and drops those that are only an ID.
func (x *Index) put(r int, changed []revision) error {
	old, err := x.page(r)
	if err != nil {
		return err
	}
	var b store.Batch
	p := &page{r, slices.Clone(old.entries)}
	var news []Change
	observer := x.observer.Load()
	for _, e := range changed {
		i, found := p.find(e.ID)
		was := entry{ID: e.ID}
		if found {
			was = p.entries[i]
			p.entries = slices.Delete(p.entries, i, i+1)
		}
		if e.inode == nil && e.Stale { // it can't be read now
			e.entry = was
			e.Stale = true
		}
		if was.Content != 0 && e.Content == 0 {
			b.Delete(store.SearchSketches.Key(e.ID[:]))
		}
		if e.Stale || e.Tag != (blockstore.Tag{}) {
			p.entries = slices.Insert(p.entries, i, e.entry)
		}
		if observer != nil && e.Tag != was.Tag {
			news = append(news, Change{was.state(), e.state(), e.inode, e.writer})
		}
	}
	if err := x.write(&b, pageKey(r), p.entries); err != nil {
		return err
	}
	x.replacePage(old, p, p.prepare())
	for _, c := range news {
		(*observer)(c)
	}
	return nil
}

// write applies b with one more record, which it seals.
func (x *Index) write(b *store.Batch, key []byte, value any) error {
	if err := x.sealer.Set(b, key, value); err != nil {
		return err
	}
	if err := x.env.Store.Apply(b); err != nil {
		return fmt.Errorf("can't store the search index (%w): make room on the home's disk", err)
	}
	return nil
}

// lock waits for the index, which another search may be making.
func (x *Index) lock(ctx context.Context, m *job.Meter) (unlock func(), err error) {
	for {
		limited, cancel := context.WithTimeout(ctx, time.Second)
		unlock, err := x.using.Lock(limited, struct{}{})
		if cancel(); err == nil || ctx.Err() != nil {
			return unlock, err
		}
		m.Note("waiting for another search")
	}
}

// scan visits every page, and needs the lock.
func (x *Index) scan(ctx context.Context, visit func(*page) error) error {
	began := time.Now()
	for r := range x.pages {
		p, err := x.page(r)
		if err == nil {
			err = cmp.Or(visit(p), ctx.Err())
		}
		if err != nil {
			return err
		}
		if time.Since(began) > matchTimeout {
			return errs.New(errs.Invalid, "the query has taken more than %v: use fewer or simpler patterns", matchTimeout)
		}
	}
	return nil
}
