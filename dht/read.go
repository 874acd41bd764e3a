package dht

import (
	"cmp"
	"context"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
	"p2pfs/internal/shelf"
)

// Query asks for a PKB.
type Query struct {
	ID pkb.ID
	// Known is what the caller has. It is neither sent again nor passed on.
	Known pkb.Siblings
	// Floor is what the result must include.
	Floor pkb.Vector
	// MayLack is set if the PKB may not exist.
	MayLack bool
}

// Result is the answer to a Query.
type Result struct {
	// Found is what other holders have. With Known, it includes Floor.
	Found pkb.Siblings
	// Degraded is set if fewer than a majority of the replicas answered.
	Degraded bool
}

var errUnfit = errs.New(errs.Unreachable, "the replica doesn't have it")

func (q Query) satisfied(found pkb.Siblings) bool {
	all, _ := q.Known.Add(found...)
	return (q.MayLack || len(all) > 0) && all.Vector().Includes(q.Floor)
}

func (q Query) request(only bool) *getRequest {
	request := &getRequest{ID: q.ID, Known: q.Known.Hashes(), Only: only}
	if only {
		request.Floor = q.Floor
	}
	return request
}

// siblings returns what a replica's reply says that it has.
func (d *DHT) siblings(ctx context.Context, from member.ID, q Query, reply *getReply) (out pkb.Siblings, err error) {
	for _, i := range reply.Same {
		if i < 0 || i >= len(q.Known) {
			return nil, errs.New(errs.Corrupt, "malformed reply")
		}
		out, _ = out.Add(q.Known[i])
	}
	for _, raw := range reply.Versions {
		v, err := d.verify(ctx, from, q.ID, raw)
		if err != nil {
			d.cfg.Log.Warn("refused a version", "from", from, "err", err)
			return nil, err
		}
		out, _ = out.Add(v)
	}
	return out, nil
}

func (d *DHT) getFrom(ctx context.Context, from member.ID, t *placement.Table, q Query, only bool) (pkb.Siblings, error) {
	reply, err := getMethod.call(ctx, d, from, t, q.request(only))
	if err != nil {
		return nil, err
	}
	return d.siblings(ctx, from, q, reply)
}

// Get asks all of a PKB's replicas, returns once a majority has answered, and
// repairs the stale ones. If their answers don't satisfy q, it searches wider.
func (d *DHT) Get(ctx context.Context, q Query) (Result, error) {
	var result Result
	if d.routed {
		result = d.getRouted(ctx, q)
	} else {
		d.onTable(ctx, func(t *placement.Table) bool {
			found := result.Found
			result = d.getPlaced(ctx, t, q)
			result.Found, _ = result.Found.Add(found...)
			return !result.Degraded && q.satisfied(result.Found)
		})
	}
	if !q.satisfied(result.Found) {
		result.Found = d.searchVersions(ctx, q, result.Found)
	}
	if err := ctx.Err(); err != nil && (result.Degraded || !q.satisfied(result.Found)) {
		return Result{}, err
	}
	if !q.satisfied(result.Found) {
		return Result{}, errs.New(errs.Unreachable, "no member that is online has the current version of inode %s", q.ID)
	}
	return result, nil
}

// poll is the replicas' answers to one read.
type poll struct {
	answered []member.ID
	has      []pkb.Siblings
	found    pkb.Siblings
}

func (p *poll) add(from member.ID, siblings pkb.Siblings) {
	p.answered, p.has = append(p.answered, from), append(p.has, siblings)
	p.found, _ = p.found.Add(siblings...)
}

func (d *DHT) getPlaced(ctx context.Context, t *placement.Table, q Query) Result {
	quorum := t.Quorum(placement.RangeOf(q.ID))
	replicas := quorum.Members()
	inquiry := inquire(d, len(replicas), func(id member.ID) (pkb.Siblings, error) { return d.getFrom(ctx, id, t, q, false) })
	inquiry.start(replicas...)
	var p poll
	gather := func(ctx context.Context, enough func() bool) {
		for !enough() {
			a, ok := inquiry.next(ctx, nil)
			if !ok {
				return
			}
			if a.err == nil {
				p.add(a.from, a.reply)
			}
		}
	}
	gather(ctx, func() bool { return quorum.MetBy(p.answered) && q.satisfied(p.found) })
	result := Result{Found: p.found, Degraded: !quorum.MetBy(p.answered)}
	d.work.Go(func(ctx context.Context) {
		gather(ctx, func() bool { return false })
		d.repair(ctx, t, &p, replicas)
	})
	return result
}

// repair sends the replicas among those that answered what they lack.
func (d *DHT) repair(ctx context.Context, t *placement.Table, p *poll, replicas []member.ID) {
	ctx, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	for i, id := range p.answered {
		request := &putRequest{Kind: shelf.PKB}
		for _, v := range p.found {
			if !p.has[i].Accounts(v) {
				request.Blocks = append(request.Blocks, keyed{Key: v.ID, Data: v.Raw})
			}
		}
		if len(request.Blocks) > 0 && slices.Contains(replicas, id) {
			_, _ = putMethod.call(ctx, d, id, t, request) // catching up mends what this misses
		}
	}
}

// Lookup returns the versions of the nearest replica that has q.Floor, or false if none has.
func (d *DHT) Lookup(ctx context.Context, q Query) (pkb.Siblings, bool) {
	fit := func(found pkb.Siblings) bool { return len(found) > 0 && found.Vector().Includes(q.Floor) }
	if d.routed {
		return d.lookupRouted(ctx, q, fit)
	}
	t := d.table.Load()
	patience := func(p peer) time.Duration { return 2*cmp.Or(p.roundTrip, suspectAfter/4) + 50*time.Millisecond }
	replicas := d.nearestFirst(t.Current.Replicas(placement.RangeOf(q.ID)))
	return firstOf(ctx, d, replicas, patience, func(id member.ID) (pkb.Siblings, error) {
		found, err := d.getFrom(ctx, id, t, q, true)
		if err == nil && !fit(found) {
			err = errUnfit
		}
		return found, err
	})
}

// Keep stores versions on this node, as replicas if that is its place, and else as cache.
func (d *DHT) Keep(versions pkb.Siblings) error {
	if len(versions) > 0 && !d.routed && d.table.Load().Holds(d.cfg.Self, placement.RangeOf(versions[0].ID)) {
		if held, err := d.shelf.HoldVersions(versions); err != nil || len(held[versions[0].ID]) > 0 {
			return err
		}
	}
	return d.shelf.CacheVersions(versions)
}
