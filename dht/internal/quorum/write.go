package quorum

import (
	"context"
	"errors"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// reuseLimit is how long a writer waits to hear what the replicas have. After that it sends everything.
const reuseLimit = 3 * time.Second

// PutBlocks sends CHBs to all their replicas, and returns when each has a
// majority or can't get one. Together they must be about a batch at most.
func (c *Client) PutBlocks(ctx context.Context, blocks []chb.Block) []Outcome {
	return c.putBlocks(ctx, blocks, false)
}

// PutBlocksOnOverdraft is PutBlocks for those of a directory that a full pool has refused.
func (c *Client) PutBlocksOnOverdraft(ctx context.Context, blocks []chb.Block) []Outcome {
	return c.putBlocks(ctx, blocks, true)
}

func (c *Client) putBlocks(ctx context.Context, blocks []chb.Block, overdraft bool) []Outcome {
	return c.put(ctx, replica.PutRequest{Kind: blockstore.CHB, Blocks: keyed(blocks), Overdraft: overdraft}, nil)
}

func keyed(blocks []chb.Block) []replica.Keyed {
	batch := make([]replica.Keyed, len(blocks))
	for i, b := range blocks {
		batch[i] = replica.Keyed{Key: b.ID, Data: b.Data}
	}
	return batch
}

// PutVersions is PutBlocks for versions. A majority also means that no other
// node still caches the PKB without the version. A new inode's first write claims its lease.
// A guest gives the tokens of the replicas' fences.
func (c *Client) PutVersions(ctx context.Context, versions []*pkb.Version, fences ...uint64) []Outcome {
	batch, attempts := make([]replica.Keyed, len(versions)), make([]*lease.Attempt, len(versions))
	for i, v := range versions {
		batch[i], attempts[i] = replica.Keyed{Key: v.ID, Data: v.Raw}, c.cfg.Leases.ClaimOnCreate(v.ID)
		defer attempts[i].FinishOnCreate()
	}
	outcomes := c.put(ctx, replica.PutRequest{Kind: blockstore.PKB, Blocks: batch, Fences: fences}, attempts)
	// Writers are kept out of a full pool before this. What has got here would hold up its whole directory.
	var refused []int
	for i, o := range outcomes {
		if errors.Is(o.Refused, errs.NoSpace) {
			refused = append(refused, i)
		}
	}
	if len(refused) > 0 {
		again := replica.PutRequest{Kind: blockstore.PKB, Blocks: rpc.Pick(batch, refused), Overdraft: true, Fences: fences}
		for n, o := range c.put(ctx, again, rpc.Pick(attempts, refused)) {
			outcomes[refused[n]] = o
		}
	}
	return outcomes
}

// PutTogether sends a version with chunks that it links. If the outcome has a majority, so have
// they. If not, it says nothing else, and both must be sent again in the usual order.
func (c *Client) PutTogether(ctx context.Context, v *pkb.Version, chunks []chb.Block) Outcome {
	attempt := c.cfg.Leases.ClaimOnCreate(v.ID)
	defer attempt.FinishOnCreate()
	request := replica.PutRequest{Kind: blockstore.PKB, Blocks: []replica.Keyed{{Key: v.ID, Data: v.Raw}}, Chunks: keyed(chunks)}
	if o := c.put(ctx, request, []*lease.Attempt{attempt})[0]; o.Majority {
		return o
	}
	return Outcome{Slow: true}
}

// put writes a batch, which has an attempt or nil for each version.
func (c *Client) put(ctx context.Context, batch replica.PutRequest, attempts []*lease.Attempt) []Outcome {
	keys, outcomes := make([]blockstore.Key, len(batch.Blocks)), make([]Outcome, len(batch.Blocks))
	for i, b := range batch.Blocks {
		keys[i] = b.Key
	}
	leased := batch.Kind == blockstore.PKB && c.locator.Exact()
	c.cfg.View.OnLatest(ctx, func(t *placement.Table) bool {
		quorums, request := c.locator.Locate(ctx, t, keys...), batch
		// A degraded write needn't wait for the leases of members that it can't reach.
		if leased && slices.ContainsFunc(keys, c.Reachable) {
			request.Run = c.cfg.Env.Run
		}
		var tallies []tally
		switch {
		case batch.Kind == blockstore.CHB:
			tallies = c.sendChunks(ctx, t, request, quorums)
		case len(batch.Chunks) > 0:
			tallies = c.sendTogether(ctx, t, request, quorums, attempts)
		default:
			tallies = c.sendParts(ctx, t, request, quorums, attempts)
		}
		for i, tally := range tallies {
			outcomes[i] = tally.outcome(c.cfg.Env.Self)
			outcomes[i].Majority = outcomes[i].Majority && (!leased || request.Run != 0)
		}
		return !slices.ContainsFunc(outcomes, func(o Outcome) bool { return !o.Majority })
	})
	return outcomes
}

// Reuse returns those CHBs that needn't be sent: a majority of their replicas has
// an intact copy, and has done for it all that PutBlocks would. It also reports
// whether that took a round trip. There may be as many IDs as a batch has blocks.
// Without a table it asks nobody, as finding the replicas would cost each new block a second lookup.
func (c *Client) Reuse(ctx context.Context, ids []chb.ID) (stored map[chb.ID]bool, asked bool) {
	env, t := c.cfg.Env, c.cfg.View.Table()
	var quorums []placement.Quorum
	ids = slices.DeleteFunc(slices.Clone(ids), func(id chb.ID) bool {
		quorum := t.Quorum(placement.RangeOf(id))
		// A replica knows without asking that a block is new.
		members := quorum.Members()
		if len(members) == 0 || slices.Contains(members, env.Self) && (len(members) == 1 || !env.Holds(blockstore.CHB, id)) {
			return true
		}
		quorums = append(quorums, quorum)
		return false
	})
	if len(ids) == 0 {
		return nil, false
	}
	ctx, cancel := context.WithTimeout(ctx, reuseLimit)
	defer cancel()
	tallies, replicas, parts := split(quorums)
	answered := map[member.ID]bool{}
	undecided := func(t tally) bool {
		return !t.quorum.MetBy(t.stored) && t.quorum.Met(func(id member.ID) bool { return !answered[id] || slices.Contains(t.stored, id) })
	}
	for a := range rpc.AskAll(env.Work, replicas, func(to member.ID) (*[]replica.PutResult, error) {
		return replica.Reuse.CallAt(ctx, c.cfg.Net, to, t, new(rpc.Pick(ids, parts[to])))
	}).Answers(ctx) {
		if answered[a.From] = true; a.Err == nil && len(*a.Reply) == len(parts[a.From]) {
			for n, i := range parts[a.From] {
				tallies[i].add(a.From, (*a.Reply)[n])
			}
		}
		if !slices.ContainsFunc(tallies, undecided) {
			break
		}
	}
	stored = map[chb.ID]bool{}
	for i, t := range tallies {
		if t.quorum.MetBy(t.stored) { // a replica that lacks it catches up
			stored[ids[i]] = true
		}
	}
	return stored, true
}
