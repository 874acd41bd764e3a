package survey

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/wire"
)

// stragglerWait is how long Follow waits for the other replicas, once every range has a majority.
const stragglerWait = 250 * time.Millisecond

// cursor is how far each replica's changes have been listed, under one table.
type cursor struct {
	Table uint64               `cbor:"1,keyasint"`
	Since map[member.ID]Moment `cbor:"2,keyasint"`
}

// Follow lists the PKBs that replicas have received since the call that returned
// from, or all of them if that is nil. If a replica can't tell what has changed,
// it lists all that it has, and visit gets afresh: a PKB that is then not listed
// may be gone. A range may be visited more than once.
func (v *Surveyor) Follow(ctx context.Context, from []byte, visit func(s *RangeListing, afresh bool) error) (next []byte, err error) {
	return v.followLatest(ctx, from, false, visit)
}

// FollowDeleted is Follow for those who want only deleted PKBs, and to know what becomes of some others. Like
// Survey, it waits for every replica that is online. If one lists afresh, all do, and they list only deleted PKBs.
func (v *Surveyor) FollowDeleted(ctx context.Context, from []byte, visit func(s *RangeListing, afresh bool) error) (next []byte, err error) {
	return v.followLatest(ctx, from, true, visit)
}

func (v *Surveyor) followLatest(ctx context.Context, from []byte, deleted bool, visit func(*RangeListing, bool) error) (next []byte, err error) {
	var c cursor
	if wire.Decode(from, &c) != nil {
		c = cursor{}
	}
	v.base.View.OnLatest(ctx, func(t *placement.Table) bool {
		next, err = v.follow(ctx, t, c, deleted, visit)
		return !errors.Is(err, local.ErrTableChanged)
	})
	return next, err
}

func (v *Surveyor) follow(ctx context.Context, t *placement.Table, c cursor, deleted bool, visit func(*RangeListing, bool) error) ([]byte, error) {
	clocks, since := v.replicasClocks(ctx, t, deleted), map[member.ID]Moment{}
	if c.Table == t.Number {
		maps.Copy(since, c.Since)
	}
	afresh := func(id member.ID) bool { return since[id] == Moment{} }
	for id, clock := range clocks {
		if since[id].Run != clock.Now.Run || since[id].Stamp < clock.Dropped {
			delete(since, id)
		}
		if deleted && clock.Refilling { // it lists nothing, and would have the others begin anew each time
			delete(clocks, id)
		}
	}
	// Without a table, one member's silence about a key says nothing.
	if (t.Number == 0 || deleted) && slices.ContainsFunc(slices.Collect(maps.Keys(clocks)), afresh) {
		clear(since)
	}
	missed := map[member.ID]bool{}
	basis := Basis{Table: t, Since: since, skip: func(id member.ID) bool { return clocks[id] == nil }}
	err := v.SurveyOn(ctx, basis, Scope{Kinds: []blockstore.Kind{blockstore.PKB}, Bare: true, Deleted: deleted}, func(s *RangeListing) error {
		for _, id := range s.Replicas {
			missed[id] = missed[id] || !slices.Contains(s.Answered, id)
		}
		return visit(s, slices.ContainsFunc(s.Answered, afresh))
	})
	if err != nil {
		return nil, err
	}
	if v.base.View.Table() != t {
		return nil, local.ErrTableChanged
	}
	for id, clock := range clocks {
		if !missed[id] {
			since[id] = clock.Now
		}
	}
	return wire.Encode(cursor{t.Number, since}), ctx.Err()
}

// FromNow returns what has Follow pass over all that the replicas that are online have so far.
func (v *Surveyor) FromNow(ctx context.Context) []byte {
	t := v.base.View.Table()
	c := cursor{t.Number, map[member.ID]Moment{}}
	for id, clock := range v.replicasClocks(ctx, t, false) {
		c.Since[id] = clock.Now
	}
	return wire.Encode(c)
}

// storers returns the members that may hold PKBs.
func storers(env *local.Env, t *placement.Table) []member.ID {
	ids := env.Storing()
	for _, s := range t.Current.Slots {
		if !slices.Contains(ids, s.ID) {
			ids = append(ids, s.ID)
		}
	}
	return ids
}

// replicasClocks leaves out the members that are slow, where a table has majorities without them, unless it is patient.
func (v *Surveyor) replicasClocks(ctx context.Context, t *placement.Table, patient bool) map[member.ID]*ClockReply {
	clocks := map[member.ID]*ClockReply{}
	asked := Clock.Broadcast(ctx, v.base.Net, storers(v.base.Env, t), t, new(ClockRequest))
	var late <-chan time.Time
	var met placement.Range // the ranges below it have a majority
	for a, ok := asked.Next(ctx, nil); ok; a, ok = asked.Next(ctx, late) {
		if a.Err == nil {
			clocks[a.From] = a.Reply
		}
		for met < placement.Ranges && t.Quorum(met).Met(func(id member.ID) bool { return clocks[id] != nil && !clocks[id].Refilling }) {
			met++
		}
		if met == placement.Ranges && late == nil && !patient {
			late = time.After(stragglerWait)
		}
	}
	return clocks
}
