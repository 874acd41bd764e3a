package consistency

import (
	"context"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
)

// frozenFor is how long a mount may cache what a frozen client has read.
const frozenFor = time.Minute

// Source is a state of the volume other than the present one.
type Source func(context.Context, Want) (*inode.Inode, error)

// Freeze returns a client that reads inodes from source, and blocks as c does.
// It can't write, takes no leases, and is neither started nor closed.
func (c *Client) Freeze(source Source) *Client {
	return &Client{
		cfg: c.cfg, source: source, journal: c.journal, work: c.work, views: lru.New[pkb.ID, view](0),
		nodes: c.nodes, chunks: c.chunks, fetched: c.fetched, ahead: ahead{running: map[chb.ID]bool{}},
	}
}

// Frozen reports whether c came from Freeze.
func (c *Client) Frozen() bool { return c.source != nil }

// DHT returns the replicas, for what reads versions that aren't current.
func (c *Client) DHT() *dht.DHT { return c.cfg.DHT }

// Current returns the versions that a close-to-open read merges, with this node's unsent ones.
func (c *Client) Current(ctx context.Context, id pkb.ID) (pkb.Siblings, error) {
	v, err := c.read(ctx, CloseToOpen, Want{ID: id, MayLack: true})
	return v.versions, err
}

// Merged returns the inode that some versions make together, or nil if there
// are none. An actor's PKB has no body, and gives an inode of type 0.
func (c *Client) Merged(ctx context.Context, versions pkb.Siblings) (merged *inode.Inode, err error) {
	for _, version := range versions {
		body, err := version.Open(c.cfg.Keys.Ring())
		if errs.KindOf(err) == errs.Denied {
			return nil, errs.New(errs.Unreachable, "%v yet: start an admin or a writer that has it", err)
		}
		if err != nil {
			return nil, err
		}
		if len(body) == 0 {
			return &inode.Inode{Vector: version.Vector, Time: version.Time}, nil
		}
		n, err := inode.Decode(version.Header, body)
		if err == nil && merged != nil {
			n, err = inode.Merge(ctx, c.NewBlocks().IO(), merged, n)
		}
		if err != nil {
			return nil, err
		}
		merged = n
	}
	return merged, nil
}
