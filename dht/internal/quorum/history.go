package quorum

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// maxHistory is the most versions of one PKB that a replica may list.
const maxHistory = 1 << 20

// historyPatience is how long a listing of history waits for the other replicas, once a majority has answered.
const historyPatience = 5 * time.Second

// askReplicas asks a key's replicas, and passes on each reply until got has had enough. It reports whether a majority answered.
// Once one has, it waits for the others for patience, or without limit if that is 0.
func askReplicas[T any](ctx context.Context, c *Client, key blockstore.Key, patience time.Duration, ask func(member.ID, *placement.Table) (T, error), got func(T) (enough bool)) (majority bool) {
	c.cfg.View.OnLatest(ctx, func(t *placement.Table) bool {
		quorum := c.locator.Locate(ctx, t, key)[0]
		replicas := slices.DeleteFunc(slices.Clone(quorum.Members()), func(id member.ID) bool { return id == rpc.Nobody })
		var answered []member.ID
		var late <-chan time.Time
		asked := rpc.AskAll(c.cfg.Env.Work, replicas, func(id member.ID) (T, error) { return ask(id, t) })
		for a, ok := asked.Next(ctx, nil); ok; a, ok = asked.Next(ctx, late) {
			if a.Err == nil {
				if answered = append(answered, a.From); got(a.Reply) {
					return true
				}
			}
			if patience > 0 && late == nil && quorum.MetBy(answered) {
				late = time.After(patience)
			}
		}
		majority = quorum.MetBy(answered)
		return majority
	})
	return majority
}

// historyFrom returns the versions that one replica keeps. A long listing is remembered, as the history of every path has that of its directories.
func (c *Client) historyFrom(ctx context.Context, from member.ID, t *placement.Table, id pkb.ID) ([]blockstore.Head, error) {
	const long = 16 // heads
	key, damaged := historyKey{from, id}, false
	known, _ := c.histories.Get(key)
	var now history
	request := &replica.HistoryRequest{ID: id, Known: known.digest}
	err := replica.History.Pages(ctx, c.cfg.Net, from, t, request, &request.After, func(page *replica.HistoryReply) ([]byte, error) {
		if damaged = damaged || page.Damaged; request.After == nil {
			now.digest = page.Digest
		}
		if now.heads = append(now.heads, page.Heads...); len(page.After) == 0 || len(page.Heads) == 0 {
			return nil, nil
		} else if len(now.heads) > maxHistory {
			return nil, rpc.ErrMalformed
		}
		return page.After, nil
	})
	if len(known.digest) > 0 && bytes.Equal(now.digest, known.digest) {
		return known.heads, err
	}
	if err == nil && !damaged && len(now.heads) >= long {
		c.histories.Put(key, now, len(now.digest)+2*replica.HeadBytes(now.heads))
	}
	return now.heads, err
}

// History returns the heads of all versions of a PKB that the replicas keep, the latest first.
func (c *Client) History(ctx context.Context, id pkb.ID) (heads []blockstore.Head, degraded bool, err error) {
	found, answered := map[pkb.Hash]blockstore.Head{}, false
	majority := askReplicas(ctx, c, id, historyPatience, func(from member.ID, t *placement.Table) ([]blockstore.Head, error) {
		return c.historyFrom(ctx, from, t, id)
	}, func(heads []blockstore.Head) bool {
		for _, h := range heads {
			if h.ID == id {
				found[h.Hash] = h
			}
		}
		answered = true
		return false
	})
	if !answered || ctx.Err() != nil {
		return nil, false, cmp.Or(ctx.Err(), errs.New(errs.Unreachable, "no member that is online has the history of inode %s", id))
	}
	return slices.SortedFunc(maps.Values(found), func(a, b blockstore.Head) int {
		return cmp.Or(cmp.Compare(b.Time, a.Time), bytes.Compare(b.Hash[:], a.Hash[:]))
	}), !majority, nil
}

// Version returns one version of a PKB, current or past, verified. The error is errs.NotExist if it isn't kept.
func (c *Client) Version(ctx context.Context, id pkb.ID, hash pkb.Hash) (found *pkb.Version, err error) {
	if v, _ := c.cfg.Env.Blocks.Version(id, hash); v != nil && c.cfg.Verifier.Check(ctx, c.cfg.Env.Self, v) == nil {
		return v, nil
	}
	majority := askReplicas(ctx, c, id, 0, func(from member.ID, t *placement.Table) (*pkb.Version, error) {
		reply, err := replica.History.CallAt(ctx, c.cfg.Net, from, t, &replica.HistoryRequest{ID: id, Hash: &hash})
		if err != nil || reply.Version == nil {
			return nil, err
		}
		v, err := c.cfg.Verifier.Parse(ctx, from, id, reply.Version)
		if errors.Is(err, replica.ErrUnlisted) {
			return nil, nil
		}
		return v, err
	}, func(v *pkb.Version) bool {
		if v != nil && v.Hash == hash {
			found = v
		}
		return found != nil
	})
	switch {
	case found != nil:
		return found, nil
	case majority && ctx.Err() == nil:
		return nil, errs.New(errs.NotExist, "that version of inode %s is no longer kept", id)
	}
	return nil, cmp.Or(ctx.Err(), errs.New(errs.Unreachable, "no member that is online has that version of inode %s", id))
}
