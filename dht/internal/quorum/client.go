package quorum

import (
	"cmp"
	"context"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/kad"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
)

// Client reads and writes on majorities. It is safe for concurrent use.
type Client struct {
	cfg       Config
	locator   Locator
	uplink    uplink
	histories *lru.Cache[historyKey, history]
}

// historyBytes limits the listings of history in memory.
const historyBytes = 16 << 20

type historyKey struct {
	replica member.ID
	id      pkb.ID
}

// history is what one replica has last listed of a PKB's versions.
type history struct {
	digest []byte
	heads  []blockstore.Head
}

// NewClient returns a client that finds replicas with locator.
func NewClient(cfg Config, locator Locator) *Client {
	return &Client{cfg: cfg, locator: locator, histories: lru.New[historyKey, history](historyBytes)}
}

// Get asks all of a PKB's replicas, returns once a majority has answered, and
// repairs the stale ones. If their answers don't satisfy q, it searches wider.
func (c *Client) Get(ctx context.Context, q Query) (Result, error) {
	mustExist := c.cfg.Env.Guest && c.wasStored(q)
	result := c.locator.Read(ctx, q)
	if result.slow {
		return Result{}, cmp.Or(ctx.Err(), errs.New(errs.Unreachable, "the replicas of inode %s are online, but haven't answered in time", q.ID))
	}
	// No collection tells a guest what it drops, so the guest's own copy must not stand in for an inode that has gone.
	if mustExist && !result.Degraded && len(result.Found) == 0 {
		return Result{}, errs.New(errs.IO, "inode %s has been deleted and reclaimed while this guest was away or idle", q.ID)
	}
	if !q.satisfied(result.Found) {
		result.Found = c.search(ctx, q, result.Found)
	}
	if err := ctx.Err(); err != nil && (result.Degraded || !q.satisfied(result.Found)) {
		return Result{}, err
	}
	if !q.satisfied(result.Found) {
		return Result{}, errs.New(errs.Unreachable, "no member that is online has the current version of inode %s", q.ID)
	}
	return result, nil
}

// wasStored reports whether this node knows that replicas have had the PKB of a query.
func (c *Client) wasStored(q Query) bool {
	_, cached := c.cfg.Env.Blocks.TagAt(q.ID)
	return cached || len(q.Known) > 0 && !c.cfg.Busy(q.ID)
}

// search looks for versions that satisfy q, and returns them together with found. It begins with any members
// that are online: routing leaves out those that store nothing, and yet a writer's cache may have the only copy.
func (c *Client) search(ctx context.Context, q Query, found pkb.Siblings) pkb.Siblings {
	visit := c.cfg.verified(ctx, q, func(_ member.ID, more pkb.Siblings) bool {
		found, _ = found.Add(more...)
		return q.satisfied(found)
	})
	request := kad.Request{Key: q.ID, Get: q.request(false)}
	for a := range kad.Find.Broadcast(ctx, c.cfg.Net, c.cfg.Peers.OnlineNeighbours(kad.SearchWidth), c.cfg.View.Table(), &request).Answers(ctx) {
		if a.Err == nil && visit(a.From, a.Reply) {
			return found
		}
	}
	c.cfg.Router.Route(ctx, request, kad.SearchWidth, visit)
	return found
}

// Lookup returns the versions of the nearest replica that has q.Floor, or false if none has.
func (c *Client) Lookup(ctx context.Context, q Query) (pkb.Siblings, bool) {
	return c.locator.Lookup(ctx, q)
}

// Keep stores versions on this node, as replicas if that is its place, and else as cache.
func (c *Client) Keep(versions pkb.Siblings) error {
	env := c.cfg.Env
	if len(versions) > 0 && c.cfg.View.Table().Holds(env.Self, placement.RangeOf(versions[0].ID)) {
		if held, err := env.Blocks.HoldVersions(versions); err != nil || len(held[versions[0].ID]) > 0 {
			return err
		}
	}
	return env.Blocks.CacheVersions(versions)
}

func (c *Client) quorum(key blockstore.Key) placement.Quorum {
	return c.locator.Quorum(c.cfg.View.Table(), key)
}

// Replicas returns the members that should hold a key now.
func (c *Client) Replicas(key blockstore.Key) []member.ID {
	return c.locator.Replicas(c.cfg.View.Table(), key)
}

// Holders returns whom to ask for a key, the nearest first, and which of them are a majority.
func (c *Client) Holders(key blockstore.Key) (ids []member.ID, majority func(answered []member.ID) bool) {
	ids, majority = c.locator.Listers(c.cfg.View.Table())(placement.RangeOf(key))
	return c.cfg.Peers.NearestFirst(ids), majority
}

// Reachable reports whether a majority of key's replicas may be online.
func (c *Client) Reachable(key [32]byte) bool { return c.quorum(key).Met(c.cfg.mayAnswer) }

// RoundTrip returns about how long a majority of a key's replicas takes to answer.
func (c *Client) RoundTrip(key blockstore.Key) time.Duration {
	replicas := c.cfg.Peers.NearestFirst(c.quorum(key).Members())
	if len(replicas) == 0 {
		return 0
	}
	return c.cfg.Peers.Get(replicas[len(replicas)/2]).RoundTrip
}

// Full reports whether so many of a key's replicas are online and full that new data there could get no majority.
func (c *Client) Full(key [32]byte) bool {
	if !c.cfg.Peers.AnyFull() {
		return false
	}
	quorum := c.quorum(key)
	return len(quorum[0]) > 0 && !quorum.Met(func(id member.ID) bool {
		p := c.cfg.Peers.Get(id)
		return !p.Full || p.Down() || p.Report.Room > 0 || id == c.cfg.Env.Self && c.cfg.Env.Room() > 0
	})
}
