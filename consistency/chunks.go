package consistency

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/block/chb"
	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/lru"
	"p2pfs/internal/syncutil"
)

const (
	chunkBytes = 48 << 20 // in memory, by default
	// backgroundLimit bounds a request that no call waits for.
	backgroundLimit = 30 * time.Second
)

// Chunks is the cache of decrypted CHBs. It fetches each only once at a time. It is safe for concurrent use.
type Chunks struct {
	cfg          *Config
	work         *syncutil.Group
	plain        *lru.Cache[chb.ID, chb.Opened]
	nodes        btree.Cache
	fetching     syncutil.Locks[chb.ID]
	fetches      sync.Map // the context of each chunk's fetch
	ahead        readAhead
	fetched      chan chb.Block // on their way to the disk's cache
	hits, misses atomic.Int64
}

func newChunks(cfg *Config, work *syncutil.Group) *Chunks {
	return &Chunks{
		cfg: cfg, work: work, plain: lru.New[chb.ID, chb.Opened](cmp.Or(cfg.ChunkMemory, chunkBytes)), nodes: btree.NewCache(),
		ahead: readAhead{running: map[chb.ID]bool{}}, fetched: make(chan chb.Block, maxAhead/2),
	}
}

// InMemory returns a chunk's plaintext, if that takes no disk and no network.
func (c *Chunks) InMemory(id chb.ID) (chb.Opened, bool) { return c.plain.Get(id) }

// Get returns a chunk's plaintext.
func (c *Chunks) Get(ctx context.Context, ref chb.Ref) (chb.Opened, error) {
	if opened, ok := c.plain.Get(ref.ID); ok {
		c.hits.Add(1)
		return opened, nil
	}
	defer syncutil.WatchProgress(ctx, func() time.Time { return c.lastProgress(ref.ID) })()
	unlock, err := c.fetching.Lock(ctx, ref.ID)
	if err != nil {
		return chb.Opened{}, err
	}
	if opened, ok := c.plain.Get(ref.ID); ok {
		unlock()
		syncutil.NoteArrival(ctx, len(opened.Plain))
		c.hits.Add(1)
		return opened, nil
	}
	c.misses.Add(1)
	// The fetch outlives a reader that gives up, or on a slow link each try would throw away what the last had asked for.
	var opened chb.Opened
	done := make(chan error, 1)
	fetch := func(ctx context.Context) {
		defer unlock()
		var err error
		opened, err = c.fetch(ctx, ref)
		done <- err
	}
	if !c.work.Go(fetch) {
		fetch(ctx)
	}
	select {
	case err := <-done:
		syncutil.NoteArrival(ctx, len(opened.Plain))
		return opened, err
	case <-ctx.Done():
		return chb.Opened{}, ctx.Err()
	}
}

// lastProgress returns when a chunk that is being fetched last got further, or the zero time.
func (c *Chunks) lastProgress(id chb.ID) time.Time {
	if fetch, ok := c.fetches.Load(id); ok {
		return syncutil.LastProgress(fetch.(context.Context))
	}
	return time.Time{}
}

func (c *Chunks) fetch(ctx context.Context, ref chb.Ref) (chb.Opened, error) {
	start, arrivals := time.Now(), c.ahead.arrivals.Load()
	ctx, cancel := syncutil.WithStallLimit(syncutil.TrackOwnProgress(ctx), start, backgroundLimit)
	defer cancel()
	c.fetches.Store(ref.ID, ctx)
	defer c.fetches.Delete(ref.ID)
	data, remote, err := c.cfg.DHT.Fetch(ctx, ref.ID)
	if err != nil {
		return chb.Opened{}, err
	}
	opened, err := chb.OpenWithLinks(ref, data)
	if err != nil {
		return chb.Opened{}, err
	}
	c.plain.Put(ref.ID, opened, cap(opened.Plain)+len(ref.ID)*len(opened.Links))
	if remote {
		if len(data) >= minSample {
			c.ahead.arrived(arrivals, time.Since(start))
		}
		select {
		case c.fetched <- chb.Block{ID: ref.ID, Data: data}:
		case <-ctx.Done():
		}
	}
	return opened, nil
}

// cacheFetched writes fetched blocks to the disk's cache, many at a time.
func (c *Chunks) cacheFetched(ctx context.Context) {
	for ctx.Err() == nil || len(c.fetched) > 0 {
		var batch []chb.Block
		select {
		case b := <-c.fetched:
			batch = append(batch, b)
		case <-ctx.Done():
			continue
		}
		// All that waits shares one fsync, so a disk that falls behind a reader gets more efficient.
		for range len(c.fetched) {
			if b := <-c.fetched; !slices.ContainsFunc(batch, func(o chb.Block) bool { return o.ID == b.ID }) {
				batch = append(batch, b)
			}
		}
		if err := unlessFull(c.cfg.DHT.Blocks().CacheBlocks(batch)); err != nil {
			c.cfg.Log.Warn("can't cache blocks", "err", err)
		}
	}
}

// admit is readAhead.admit, but passes over a chunk that is in memory.
func (c *Chunks) admit(id chb.ID, atFirst int) (mine, room bool) {
	if _, ok := c.plain.Get(id); ok {
		return false, true
	}
	return c.ahead.admit(id, atFirst)
}

func (c *Chunks) fetchAhead(ref chb.Ref) {
	c.work.Go(func(ctx context.Context) {
		ctx, cancel := syncutil.WithStallLimit(ctx, time.Now(), backgroundLimit)
		defer cancel()
		_, _ = c.Get(ctx, ref) // the reader will meet the error itself
		c.ahead.finish(ref.ID)
	})
}

// Prefetch starts to fetch a chunk, and reports false if enough are being fetched already.
func (c *Chunks) Prefetch(ref chb.Ref) bool {
	mine, room := c.admit(ref.ID, maxAhead)
	if mine {
		c.fetchAhead(ref)
	}
	return room
}

// ReadAhead starts to fetch as many of a file's next chunks as there is room for.
func (c *Chunks) ReadAhead(extents []inode.Extent) { c.startAhead(extents, fewAhead) }

// Gather brings the chunks of the first extents into memory, many at a time, and reads ahead in the rest.
// It is for a read of many small pieces. It stops at an error, which the reader will meet itself.
func (c *Chunks) Gather(ctx context.Context, extents []inode.Extent, needed int) {
	for i, e := range extents[:needed] {
		if _, ok := c.plain.Get(e.Chunk.ID); ok {
			continue
		}
		c.startAhead(extents[i+1:], maxAhead)
		if _, err := c.Get(ctx, e.Chunk); err != nil {
			return
		}
	}
}

func (c *Chunks) startAhead(extents []inode.Extent, atFirst int) {
	var refs []chb.Ref
	for _, e := range extents {
		mine, room := c.admit(e.Chunk.ID, atFirst)
		if mine {
			refs = append(refs, e.Chunk)
		} else if !room {
			break
		}
	}
	c.cfg.DHT.Stagger(refs)
	for _, ref := range refs {
		c.fetchAhead(ref)
	}
}

// Expect asks near members for the chunks that list returns, which will be read
// soon. It runs list in the background, and only if there is anyone to ask.
func (c *Chunks) Expect(list func(context.Context) []chb.ID) {
	if c.cfg.DHT.Sharing() {
		c.work.Go(func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, backgroundLimit)
			defer cancel()
			c.cfg.DHT.Expect(list(ctx))
		})
	}
}
