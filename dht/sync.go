package dht

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/internal/await"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
)

// Sync returns nil once every storing member that is online is placed, and has
// all that the others online have of its ranges, as far as it has room. If ctx
// ends first, the error says what was awaited. It needs Start.
func (d *DHT) Sync(ctx context.Context) error {
	for {
		d.greet(ctx)
		if err := d.awaitPlacement(ctx); err != nil {
			return err
		}
		t := d.table.Load()
		var all errgroup.Group
		all.SetLimit(greetMost)
		for _, id := range append(d.neighbours(), d.cfg.Self) {
			if m, _ := d.cfg.Roster.Lookup(id); m.StoreSize > 0 || t.Current.Has(id) || id == d.cfg.Self {
				all.Go(func() error { return d.awaitRound(ctx, m) })
			}
		}
		if err := all.Wait(); err != nil {
			return err
		}
		// Only a round after the others' sees that they lack nothing any more.
		self, _ := d.cfg.Roster.Lookup(d.cfg.Self)
		if err := d.awaitRound(ctx, self); err != nil || d.table.Load() == t {
			return err
		}
	}
}

// awaitPlacement waits for the tables that can be agreed now, and for this node's own place in any case.
func (d *DHT) awaitPlacement(ctx context.Context) error {
	for !d.routed {
		changed, t := d.changed.Next(), d.table.Load()
		var placed []member.ID
		for _, s := range t.Current.Slots {
			placed = append(placed, s.ID)
		}
		agreeable := placement.Quorum{placed}.Met(d.online)
		due := t.Next != nil || t.Plan(placement.Facts{
			K: d.cfg.Roster.Settings().Replicas, Members: d.cfg.Roster.Members(), Usable: d.online,
		}) != nil
		unplaced := t.Number == 0 || d.cfg.StoreSize > 0 && !slices.Contains(placed, d.cfg.Self)
		if !unplaced && (!due || !agreeable) {
			break
		}
		if await.Either(ctx, changed, time.Second); ctx.Err() == nil {
			continue
		}
		if !agreeable {
			return errs.New(errs.Unreachable, "this machine can't take its share of the data until most storing members are online")
		}
		return errs.New(errs.Unreachable, "members are still copying their share of the data")
	}
	return nil
}

// awaitRound waits until a member has caught up, or is offline.
func (d *DHT) awaitRound(ctx context.Context, m member.Member) error {
	for request := new(catchUpRequest); ctx.Err() == nil; {
		reply, err := catchUpMethod.call(ctx, d, m.ID, d.table.Load(), request)
		if p := d.peer(m.ID); p.down() || err == nil && reply.Done {
			return nil
		}
		if err == nil {
			request.Ticket = reply.Ticket
		} else {
			_ = await.Sleep(ctx, roundRetry) // the loop's condition sees the error
		}
	}
	return errs.New(errs.Unreachable, "%s is still catching up", m.Name)
}
