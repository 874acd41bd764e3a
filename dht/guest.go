package dht

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/quorum"
	"p2pfs/dht/internal/retention"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

const (
	// stragglerWait is how long a guest that has reached every majority waits for the other members before it starts.
	stragglerWait = 50 * time.Millisecond
	// fenceTries is how often a guest sends versions to replicas whose fences keep changing.
	fenceTries   = 4
	stampedBytes = 8 << 20 // of memory
)

var errCollected = errs.New(errs.IO, "data that this change needs was reclaimed while the guest was away or idle: mount again, or run the command again")

// stamps is the tokens of the replicas' fences, and the CHBs that a guest has written or touched since it read those,
// with all that they link. Versions that link only such blocks may be sent with the tokens: see local.Fence.
type stamps struct {
	tokens []uint64
	blocks *lru.Cache[chb.ID, struct{}]
}

func (s stamps) has(id chb.ID) bool {
	_, ok := s.blocks.Get(id)
	return ok
}

// guest is the writes of a node that no collection asks what it uses. It is safe for concurrent use.
type guest struct {
	peers.Base
	client *quorum.Client
	keeper *retention.Keeper
	leases *lease.Holder

	mu   sync.Mutex
	last stamps
}

// stamps starts from no blocks whenever a token has changed.
func (g *guest) stamps() stamps {
	var tokens []uint64
	for _, id := range g.Env.Members() {
		if token := g.Peers.Get(id).Report.Fence; token != 0 {
			tokens = append(tokens, token)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.last.blocks == nil || !slices.Equal(tokens, g.last.tokens) {
		g.last = stamps{tokens, lru.New[chb.ID, struct{}](stampedBytes)}
	}
	return g.last
}

func (g *guest) putBlocks(ctx context.Context, blocks []chb.Block) []Outcome {
	s := g.stamps()
	outcomes := g.client.PutBlocks(ctx, blocks)
	for i, b := range blocks {
		links, err := chb.Links(b.Data)
		if err == nil && outcomes[i].Majority && !slices.ContainsFunc(links, func(id chb.ID) bool { return !s.has(id) }) {
			s.blocks.Put(b.ID, struct{}{}, 0)
		}
	}
	return outcomes
}

// putVersions checks and sends again for as long as replicas turn out to have new tokens.
func (g *guest) putVersions(ctx context.Context, versions []*pkb.Version) []Outcome {
	outcomes := make([]Outcome, len(versions))
	for range fenceTries {
		s := g.stamps()
		due := g.check(ctx, s, versions, outcomes)
		short := false
		for n, o := range g.client.PutVersions(ctx, rpc.Pick(versions, due), s.tokens...) {
			outcomes[due[n]], short = o, short || !o.Majority
		}
		if !short {
			break
		}
		rpc.AskAll(g.Env.Work, g.Peers.OnlineNeighbours(math.MaxInt), func(id member.ID) (bool, error) { return g.Peers.Probe(ctx, id, false), nil }).Replies(ctx)
		if slices.Equal(g.stamps().tokens, s.tokens) {
			break
		}
	}
	return outcomes
}

// check returns the indexes of the versions that lack a majority, and may be sent under s. It sets the outcomes of those that may not.
func (g *guest) check(ctx context.Context, s stamps, versions []*pkb.Version, outcomes []Outcome) (due []int) {
	var links []chb.ID
	for i, v := range versions {
		if !outcomes[i].Majority {
			links = append(links, v.Links...)
		}
	}
	together := g.touch(ctx, s, links)
	for i, v := range versions {
		if outcomes[i].Majority {
			continue
		}
		err := together
		if errs.KindOf(err) == errs.NotExist { // perhaps another version's
			err = g.touch(ctx, s, v.Links)
		}
		// Under a lease, nobody has deleted the inode. Get fails if it has been collected.
		if _, existed := g.Env.Blocks.TagAt(v.ID); err == nil && existed && g.leases.Until(v.ID, lease.Shared).IsZero() {
			_, err = g.client.Get(ctx, Query{ID: v.ID, MayLack: true, Quiet: true})
		}
		switch kind := errs.KindOf(err); {
		case err == nil:
			due = append(due, i)
		case kind == errs.NotExist:
			outcomes[i] = Outcome{Refused: errCollected}
		case kind != errs.Unreachable:
			outcomes[i] = Outcome{Refused: err}
		}
	}
	return due
}

func (g *guest) touch(ctx context.Context, s stamps, ids []chb.ID) error {
	var touched []chb.ID
	err := g.keeper.TouchChosen(ctx, ids, func(id chb.ID) bool {
		if s.has(id) {
			return false
		}
		touched = append(touched, id)
		return true
	})
	if err == nil {
		for _, id := range slices.Backward(touched) { // the tops of the trees last, so that they are remembered longest
			s.blocks.Put(id, struct{}{}, 0)
		}
	}
	return err
}

// awaitMajorities returns once a guest can work, or has tried all members. A member that is off must not delay each of its runs.
func (g *guest) awaitMajorities(ctx context.Context, greeted <-chan struct{}) {
	for {
		changed := g.Env.Changed.Next()
		if g.reachesAll() {
			syncutil.Either(ctx, greeted, stragglerWait)
			return
		}
		select {
		case <-changed:
		case <-greeted:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (g *guest) reachesAll() bool {
	t := g.View.Table()
	for r := range placement.Range(placement.Ranges) {
		if t.Number == 0 || !t.Quorum(r).Met(g.Peers.Counts) {
			return false
		}
	}
	return true
}
