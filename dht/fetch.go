package dht

import (
	"cmp"
	"context"
	"time"

	"p2pfs/block/chb"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
	"p2pfs/internal/shelf"
)

// Fetch returns a CHB's stored bytes, verified, and whether they came from
// another node. It asks the nearest replica, and the next too if that is slow.
// Concurrent fetches spread over the replicas.
func (d *DHT) Fetch(ctx context.Context, id chb.ID) (data []byte, remote bool, err error) {
	d.pace.note(opGet)
	if data, err = d.shelf.Block(id); data != nil {
		d.counters.local.add(data)
		return data, false, nil
	} else if err != nil && errs.KindOf(err) != errs.Corrupt { // the shelf reports rot
		d.cfg.Log.Error("can't read a stored block", "err", err)
	}
	if data = d.extra(id); data != nil {
		d.counters.seed.add(data)
		return data, false, nil
	}
	if d.routed {
		data = d.fetchRouted(ctx, id, d.width())
	} else {
		data = d.fetchFrom(ctx, d.table.Load().Quorum(placement.RangeOf(id)).Members(), id)
	}
	if data == nil {
		data = d.searchBlock(ctx, id)
	}
	if data == nil {
		return nil, false, cmp.Or(ctx.Err(), errs.New(errs.Unreachable, "no member that is online has block %s", id))
	}
	d.counters.replicas.add(data)
	return data, true, nil
}

func (d *DHT) fetchFrom(ctx context.Context, holders []member.ID, id chb.ID) []byte {
	patience := func(p peer) time.Duration {
		return min(3*max(p.fetchTime, p.roundTrip)+200*time.Millisecond, 2*suspectAfter)
	}
	data, _ := firstOf(ctx, d, d.nearestFirst(holders), patience, func(from member.ID) ([]byte, error) {
		if from == d.cfg.Self {
			return nil, errUnfit
		}
		start := time.Now()
		d.with(from, func(p *peer) { p.fetching++ })
		reply, err := fetchMethod.call(ctx, d, from, d.table.Load(), &fetchRequest{Kind: shelf.CHB, Keys: []shelf.Key{id}})
		found := err == nil && len(reply.Blocks) == 1 && d.sound(from, id, reply.Blocks[0].Data)
		d.with(from, func(p *peer) {
			if p.fetching--; found {
				smooth(&p.fetchTime, time.Since(start))
			}
		})
		if !found {
			return nil, errUnfit
		}
		return reply.Blocks[0].Data, nil
	})
	return data
}

// sound reports whether data, which a peer sent, is the block id.
func (d *DHT) sound(from member.ID, id chb.ID, data []byte) bool {
	err := chb.Verify(id, data)
	if err != nil {
		d.cfg.Log.Warn("refused a block", "from", from, "err", err)
	}
	return err == nil
}
