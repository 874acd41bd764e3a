package retention

import (
	"cmp"
	"context"
	"slices"

	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/internal/survey"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// Witness is a member's part in a collection.
type Witness struct {
	member.Member
	// Clock is its stamp at the start, or 0 if it didn't answer.
	Clock int64
	// History is what it said then that it keeps.
	History member.History
	// Roots is nil if it couldn't catch up. Watermark then stands in: the time of its last one, or 0.
	Roots     *Roots
	Watermark int64
	// Full is set if it has no room, and so may lack inodes that repair can't give it.
	Full bool

	run uint64
}

// Collection is one run of reclaiming space, under one table. Every witness
// with Roots builds on nothing else that was replaced or written before the clocks.
type Collection struct {
	Witnesses []Witness

	cfg   *Config
	table *placement.Table
	swept bool
}

// Collect reads every member's clock, and then has each catch up.
func (k *Keeper) Collect(ctx context.Context) (*Collection, error) {
	if !k.cfg.Locator.Exact() {
		return nil, errInexact
	}
	k.cfg.Heartbeat.Greet(ctx)
	t, members, ids := k.cfg.View.Table(), k.cfg.Env.Roster.Members(), k.cfg.Env.Members()
	if t.Next != nil {
		return nil, errs.New(errs.Unreachable, "members are copying their share of the data")
	}
	clocks := k.clocks(ctx, t, ids, true)
	if !everyMajority(t, clocks) {
		return nil, cmp.Or(ctx.Err(), errNoMajority)
	}
	roots := rootsMethod.Broadcast(ctx, k.cfg.Net, ids, t, new(struct{})).Replies(ctx)
	c := &Collection{cfg: &k.cfg, table: t}
	for _, m := range members {
		w := Witness{Member: m, Roots: roots[m.ID], Full: k.cfg.Peers.Get(m.ID).Report.Room == 0}
		if m.ID == k.cfg.Env.Self {
			w.Full = k.cfg.Env.Room() == 0
		}
		if clock := clocks[m.ID]; clock != nil {
			w.Clock, w.run = clock.Now.Stamp, clock.Now.Run
			w.History = member.History{Retention: clock.Retention, PurgedBefore: clock.PurgedBefore}
		}
		if w.Roots == nil {
			w.Watermark = k.lastWatermark(m.ID, clocks)
		}
		c.Witnesses = append(c.Witnesses, w)
	}
	return c, ctx.Err()
}

// Stranded reports whether members that are away, and have been replaced, may have been all of a write's majority.
func (c *Collection) Stranded() bool {
	var away []member.Member
	for _, w := range c.Witnesses {
		if w.Roots == nil {
			away = append(away, w.Member)
		}
	}
	return stranded(c.table, away)
}

// Survey is the DHT's, and fails at a range that has no majority.
func (c *Collection) Survey(ctx context.Context, scope survey.Scope, visit func(*survey.RangeListing) error) error {
	return c.cfg.Surveyor.SurveyOn(ctx, survey.Basis{Table: c.table}, scope, func(s *survey.RangeListing) error {
		if !s.Majority {
			return errNoMajority
		}
		return visit(s)
	})
}

// Sweep asks every witness that answered to drop items that are unchanged and were stamped before its limit. It returns
// those that some replica still holds, each with the member that keeps it, or rpc.Nobody if it has been written meanwhile.
func (c *Collection) Sweep(ctx context.Context, kind blockstore.Kind, items []blockstore.Item, limit func(member.ID) int64) (map[blockstore.Key]member.ID, error) {
	stayed := map[blockstore.Key]member.ID{}
	for part := range slices.Chunk(items, rpc.ListItems) {
		c.swept = true
		// The first step also finds a witness that has restarted, and whose stamps may have gone back.
		if _, err := c.step(ctx, func(member.ID) sweepRequest { return sweepRequest{} }); err != nil {
			return nil, err
		}
		stays, err := c.step(ctx, func(id member.ID) sweepRequest { return sweepRequest{Kind: kind, Items: part, Before: limit(id)} })
		if err != nil {
			return nil, err
		}
		for _, s := range stays {
			if _, known := stayed[s.Key]; !known || s.For == rpc.Nobody {
				stayed[s.Key] = s.For
			}
		}
		gone := slices.DeleteFunc(slices.Clone(part), func(it blockstore.Item) bool {
			_, held := stayed[it.Key]
			return held
		})
		if kind == blockstore.Past || len(gone) == 0 { // no cache has past versions
			continue
		}
		if _, err := c.step(ctx, func(member.ID) sweepRequest { return sweepRequest{Kind: kind, Items: gone, Evict: true} }); err != nil {
			return nil, err
		}
	}
	return stayed, nil
}

// End returns once the witnesses have given the space back to their disks.
func (c *Collection) End(ctx context.Context) error {
	if !c.swept {
		return nil
	}
	defer c.cfg.Heartbeat.Greet(ctx) // to hear of their room
	_, err := c.step(ctx, func(member.ID) sweepRequest { return sweepRequest{Last: true} })
	return err
}

func (c *Collection) step(ctx context.Context, request func(member.ID) sweepRequest) (stays []stay, err error) {
	present := map[member.ID]Witness{}
	var ids []member.ID
	for _, w := range c.Witnesses {
		if w.Clock != 0 {
			present[w.ID], ids = w, append(ids, w.ID)
		}
	}
	done := rpc.AskAll(c.cfg.Env.Work, ids, func(id member.ID) (*sweepReply, error) {
		r := request(id)
		r.Run = present[id].run
		return sweepMethod.CallAt(ctx, c.cfg.Net, id, c.table, &r)
	}).Replies(ctx)
	for _, id := range ids {
		if done[id] == nil {
			return nil, cmp.Or(ctx.Err(), errs.New(errs.Unreachable, "%s has gone offline or restarted meanwhile, or the members have changed", present[id].Name))
		}
		stays = append(stays, done[id].Stayed...)
	}
	return stays, nil
}

// Routes returns the handlers of collectors' and writers' requests.
func (k *Keeper) Routes() []rpc.Route {
	return []rpc.Route{
		rootsMethod.Route(k.serveRoots), watermarkMethod.Route(k.serveWatermark), sweepMethod.Route(k.serveSweep),
		usesMethod.Route(k.serveUses), touchMethod.Route(k.serveTouch), barrierMethod.Route(k.serveBarrier),
	}
}

func (k *Keeper) serveRoots(ctx context.Context, from rpc.Caller, _ *struct{}) (*Roots, error) {
	if from.Role < member.Writer {
		return nil, errOnlyWriters
	}
	return k.AdvanceWatermark(ctx)
}

// serveWatermark takes a watermark in place of any other, so that one made under wrong clocks doesn't last.
func (k *Keeper) serveWatermark(_ context.Context, from rpc.Caller, w *survey.Watermark) (*struct{}, error) {
	if w.Member != from.ID || !k.valid(w) {
		return nil, errs.New(errs.Denied, "the watermark isn't signed by its sender")
	}
	var b store.Batch
	b.Set(store.Watermarks.Key(w.Member[:]), wire.Encode(w))
	return new(struct{}), k.cfg.Env.Store.Apply(&b)
}
