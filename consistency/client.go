package consistency

import (
	"context"

	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/dht"
	"p2pfs/dht/lease"
	"p2pfs/internal/lru"
	"p2pfs/internal/syncutil"
)

// inodeBytes limits the views in memory.
const inodeBytes = 48 << 20

// Client reads and writes one node's volume. It is safe for concurrent use.
type Client struct{ Writer }

// Open loads the journal. Nothing leaves it until Start.
func Open(cfg Config) (*Client, error) {
	actor, err := openActor(&cfg)
	if err != nil {
		return nil, err
	}
	unresolved, err := openUnresolved(&cfg)
	if err != nil {
		return nil, err
	}
	cache := viewCache{lru.New[pkb.ID, view](inodeBytes), &cfg}
	sending := journal.Config{DHT: cfg.DHT, Store: cfg.Store, Log: cfg.Log, Sign: cache.sign, Reviewer: unresolved, Demoted: cfg.demoted}
	var borrowed *seat
	if cfg.Guest {
		borrowed = &seat{actor: actor}
		sending.Permit = borrowed.permit
	}
	j, err := journal.Open(sending)
	if err != nil {
		return nil, err
	}
	work := syncutil.NewGroup()
	views := &Views{cfg: &cfg, journal: j, chunks: newChunks(&cfg, work), leases: cfg.DHT.Leases(), cache: cache}
	work.Go(views.chunks.cacheFetched)
	reader := &Reader{Views: views, work: work, acquiring: make(chan struct{}, MaxAsyncAcquires)}
	c := &Client{Writer{Reader: reader, actor: actor, unresolved: unresolved}}
	if cfg.Guest {
		c.Guest = &Guest{cfg: &cfg, journal: j}
		c.seat, borrowed.r, borrowed.editing = borrowed, reader, func() bool { return len(c.editing.Held()) > 0 }
	}
	return c, nil
}

// Freeze returns a client that reads inodes from source, and blocks as c does.
// It can't write, takes no leases, and is neither started nor closed.
func (c *Client) Freeze(source Source) *Client {
	views := &Views{cfg: c.cfg, journal: c.journal, chunks: c.chunks, cache: viewCache{lru.New[pkb.ID, view](0), c.cfg}}
	return &Client{Writer{Reader: &Reader{Views: views, source: source}, unresolved: &Unresolved{readOnly: true}}}
}

// Hooks returns the answers to what the DHT asks about this node's unsent work. The caller adds the User.
func (c *Client) Hooks() dht.Hooks {
	j := c.journal
	return dht.Hooks{
		Unsent: j.HasUnsentBlocks, LastChange: j.LastSeq, Overdue: j.Overdue, RollBack: c.rollBackRevoked,
		Busy: func(id pkb.ID) bool { return j.Has(id) || c.unresolved.Has(id) },
	}
}

// Start begins to send the journal, and to resolve the inodes that may have met concurrent work.
func (c *Client) Start(resolve Resolver) {
	c.journal.Start()
	if c.Writable() {
		c.actor.reclaim(c.work.Context())
		c.work.Go(func(ctx context.Context) { c.unresolved.run(ctx, resolve) })
		c.work.Go(siblingReview{c.Views, c.unresolved}.run)
	}
}

// Close sends what it can until ctx ends, and stops. No transaction may follow.
func (c *Client) Close(ctx context.Context) error {
	degraded, err := c.journal.WaitAll(ctx) // what is left stays in the journal
	if c.seat != nil && !degraded && err == nil {
		_ = c.Drain(ctx) // a guest has no next start at which to resolve conflicts; members do what it leaves
	}
	c.work.Stop()
	if c.journal.Close(); c.seat != nil {
		c.seat.giveBack(ctx)
	}
	if c.leases != nil {
		c.leases.End(context.WithoutCancel(ctx))
	}
	return c.actor.retire()
}

// DHT returns the replicas, for what reads versions that aren't current.
func (c *Client) DHT() *dht.DHT { return c.cfg.DHT }

// Journal returns the changes that a majority doesn't have yet.
func (c *Client) Journal() *journal.Journal { return c.journal }

// Leases returns the node's leases and locks, or nil if the volume has none.
func (c *Client) Leases() *lease.Holder { return c.leases }

// Chunks returns the cache of data.
func (c *Client) Chunks() *Chunks { return c.chunks }

// Unresolved returns the inodes whose conflicts this node has yet to resolve.
func (c *Client) Unresolved() *Unresolved { return c.unresolved }

// Hits counts how a node's caches in memory have served its reads.
type Hits struct {
	InodeHits, InodeMisses int64 // a miss asks the replicas, or for a lease
	ChunkHits, ChunkMisses int64 // a miss goes to the disk or the network
}

// Hits returns the counts since Open.
func (c *Client) Hits() Hits {
	return Hits{c.hits.Load(), c.misses.Load(), c.chunks.hits.Load(), c.chunks.misses.Load()}
}
