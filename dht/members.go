package dht

import (
	"context"
	"math"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/internal/survey"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

// ExchangeRosters returns once the members that are online have this node's roster, and it has theirs.
func (d *DHT) ExchangeRosters(ctx context.Context) { d.heartbeat.Greet(ctx) }

// Sync returns nil once every storing member that is online is placed, and has
// all that the others online have of its ranges, as far as it has room. If ctx
// ends first, the error says what was awaited. It needs Start.
func (d *DHT) Sync(ctx context.Context) error {
	for {
		d.ExchangeRosters(ctx)
		if err := d.planner.AwaitPlacement(ctx); err != nil {
			return err
		}
		t := d.view.Table()
		var all errgroup.Group
		all.SetLimit(peers.MaxGreeted)
		for _, id := range append(d.peers.Neighbours(), d.env.Self) {
			if m, _ := d.env.Roster.Lookup(id); m.StoreSize > 0 || t.Current.Has(id) || id == d.env.Self {
				all.Go(func() error { return d.repair.AwaitRound(ctx, m) })
			}
		}
		if err := all.Wait(); err != nil {
			return err
		}
		// Only a round after the others' sees that they lack nothing any more.
		self, _ := d.env.Roster.Lookup(d.env.Self)
		if err := d.repair.AwaitRound(ctx, self); err != nil || d.view.Table() == t {
			return err
		}
	}
}

// SetPaused takes the node offline on purpose, or back online. It lasts across restarts.
func (d *DHT) SetPaused(ctx context.Context, paused bool) error {
	if err := d.peers.SetPaused(paused); err != nil {
		return err
	}
	d.ExchangeRosters(ctx)
	return nil
}

// ClearPossibleLoss tells online members that a repair has finished, so that they may collect garbage again.
func (d *DHT) ClearPossibleLoss(ctx context.Context) {
	d.AnnounceRepair(ctx)
	d.ExchangeRosters(ctx)
}

// Without greets the peers, and returns what removing a member would do.
func (d *DHT) Without(ctx context.Context, id member.ID) Impact {
	_ = syncutil.Sleep(ctx, d.view.UnsteadyFor()) // the caller sees the error
	d.ExchangeRosters(ctx)
	return d.planner.Impact(id)
}

// Cutoff returns a time that is after every version's arrival at the members that are online, but for one, by their own clocks.
func (d *DHT) Cutoff(ctx context.Context, without member.ID) int64 {
	cutoff := d.env.Blocks.Cut()
	ids := slices.DeleteFunc(d.peers.OnlineNeighbours(math.MaxInt), func(id member.ID) bool { return id == without })
	for _, c := range survey.Clock.Broadcast(ctx, d.net, ids, d.view.Table(), new(survey.ClockRequest)).Replies(ctx) {
		cutoff = max(cutoff, c.Now.Stamp)
	}
	return cutoff
}

// Clocks returns the earliest and the latest of the clocks of the members that are online. It fails if none answers.
func (d *DHT) Clocks(ctx context.Context) (earliest, latest time.Time, err error) {
	var stamps []int64
	for _, c := range survey.Clock.Broadcast(ctx, d.net, d.peers.OnlineNeighbours(math.MaxInt), d.view.Table(), new(survey.ClockRequest)).Replies(ctx) {
		stamps = append(stamps, c.Now.Stamp)
	}
	if len(stamps) == 0 {
		return earliest, latest, errs.New(errs.Unreachable, "no member answers")
	}
	return time.Unix(0, slices.Min(stamps)), time.Unix(0, slices.Max(stamps)), nil
}

// PublishRemoval publishes a member's removal. With rescue, it starts a new log of tables if the rest can't agree on one.
func (d *DHT) PublishRemoval(ctx context.Context, removal []byte, rescue bool) error {
	if err := d.env.Roster.Import([][]byte{removal}); err != nil {
		return err
	}
	d.peers.DismissRemoved()
	d.ExchangeRosters(ctx)
	// The peers have the record now, so this time their reports allow for it.
	d.ExchangeRosters(ctx)
	return d.planner.Rescue(ctx, rescue)
}

// SetLeaving makes the node act as one with no room. Its profile must say the same.
func (d *DHT) SetLeaving(leaving bool) {
	d.env.Leaving.Store(leaving)
	d.env.Repairs.Ask()
}

// HandedOff waits a moment, and reports whether the others need nothing more of this node: no block, and no vote.
func (d *DHT) HandedOff(ctx context.Context) bool {
	d.ExchangeRosters(ctx)
	t, repairs := d.view.Table(), d.env.Repairs
	if t.Next == nil && !t.Current.Has(d.env.Self) && repairs.Wait(ctx, repairs.Ask(), time.Minute) && d.env.Blocks.Stored() == 0 &&
		!slices.ContainsFunc(t.Current.Slots, func(s placement.Slot) bool {
			report := d.peers.Get(s.ID).Report
			return d.peers.Online(s.ID) && (report.NeedsYou && !report.Seat.Lagging || report.Table != t.Number)
		}) {
		return true
	}
	syncutil.Either(ctx, d.Changed(), time.Second/2)
	return false
}

// Depart has the peers take this node's own removal, and takes it too once one has.
func (d *DHT) Depart(ctx context.Context, removal []byte) error {
	news, told := &rpc.News{Records: [][]byte{removal}}, false
	for a := range rpc.Gossip.Broadcast(ctx, d.net, d.peers.OnlineNeighbours(peers.MaxGreeted), d.view.Table(), news).Answers(ctx) {
		// A refusal comes from one that has heard it already.
		told = told || errs.KindOf(a.Err) == errs.Denied ||
			a.Err == nil && slices.ContainsFunc(a.Reply.Records, func(raw []byte) bool { return slices.Equal(raw, removal) })
	}
	if self, _ := d.env.Roster.Lookup(d.env.Self); !told && !self.Removed {
		return errs.New(errs.Unreachable, "no other member heard that this machine is leaving")
	}
	return d.env.Roster.Import(news.Records)
}
