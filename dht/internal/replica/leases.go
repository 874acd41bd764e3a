package replica

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/block/pkb"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

var (
	renewMethod  = rpc.Method[lease.Renewal, lease.Grant]{Op: rpc.OpRenew, Placed: true}
	recallMethod = rpc.Method[lease.Recall, lease.Answer]{Op: rpc.OpRecall}
)

// Leases connects both sides of package lease to the network.
type Leases struct {
	peers.Base
	// Held is this node's leases and locks, and Granted those that it has given as a replica.
	Held    *lease.Holder
	Granted *lease.Table
}

// NewLeases returns leases that run by the monotonic clock steady. They have no Granted until OpenGranted.
func NewLeases(base peers.Base, steady func() time.Time) *Leases {
	env, view, net := base.Env, base.View, base.Net
	return &Leases{Base: base, Held: lease.NewHolder(lease.HolderConfig{
		Run: env.Run, Work: env.Work, Now: env.Now, Steady: steady, Table: func() uint64 { return view.Table().Number },
		Renew: func(ctx context.Context, to member.ID, r *lease.Renewal) (*lease.Grant, error) {
			t := view.Table()
			g, err := renewMethod.CallAt(ctx, net, to, t, r)
			if err != nil && view.Table() != t {
				return renewMethod.Call(ctx, net, to, r)
			}
			return g, err
		},
	})}
}

// OpenGranted loads what the last run has granted. That may start recalls, so all routes must be registered first.
// The arguments are lease.TableConfig's.
func (l *Leases) OpenGranted(heard func(member.ID) time.Time, stamp func(member.ID) int64, vanished func(member.ID, int64)) (err error) {
	env := l.Env
	l.Granted, err = lease.OpenTable(lease.TableConfig{
		Self: lease.Client{Node: env.Self, Run: env.Run}, Store: env.Store, Work: env.Work, Heard: heard, Stamp: stamp, Vanished: vanished,
		MayWrite: env.MayWrite,
		TicketOf: func(id member.ID) member.ID {
			m, _ := env.Roster.Lookup(id)
			return m.Ticket
		},
		CutOff: func(id member.ID, period time.Duration) {
			env.Log.Warn("cut off a member that has kept others waiting for a lease or a lock", "id", id, "for", period)
		},
		Recall: func(ctx context.Context, to member.ID, r *lease.Recall) (*lease.Answer, error) {
			return recallMethod.Call(ctx, l.Net, to, r)
		},
	})
	return err
}

func (l *Leases) serveRenew(_ context.Context, from rpc.Caller, r *lease.Renewal) (*lease.Grant, error) {
	return l.Granted.Renew(from.ID, r)
}

func (l *Leases) serveRecall(ctx context.Context, from rpc.Caller, r *lease.Recall) (*lease.Answer, error) {
	return l.Held.Recalled(ctx, from.ID, r), nil
}

// FollowOwners drops what is cached whenever the volume begins or ceases to show files' owners, until ctx ends.
func (l *Leases) FollowOwners(ctx context.Context) {
	roster := l.Env.Roster
	for shown := roster.Settings().Owners; ctx.Err() == nil; {
		changed := roster.Changed()
		if now := roster.Settings().Owners; now != shown {
			shown = now
			l.Held.Drop()
		}
		_ = syncutil.On(ctx, changed) // the loop's condition sees the error
	}
}

// claim waits for a claim, if there is one, to be granted.
func (l *Leases) claim(ctx context.Context, from rpc.Caller, id pkb.ID, claim *lease.Claim) (*lease.Grant, error) {
	if claim == nil || l.Disk.Refilling() {
		return nil, nil
	}
	switch {
	case from.Role < member.Reader && claim.Mode == lease.None:
		return nil, nil // it reads no files, so nothing is recalled for it
	case from.Role < member.Reader:
		return nil, errs.New(errs.Denied, "a storage-only member takes no leases")
	case claim.ForWriting(id) && !l.Env.MayWrite(from.ID):
		return nil, errs.New(errs.Denied, "only writers take exclusive leases")
	}
	if err := l.View.AwaitGrace(ctx, id); err != nil {
		return nil, err
	}
	return l.Granted.Claim(ctx, from.ID, id, *claim)
}

// claimAhead returns the grants for a batch, and for each item whether it may be answered.
func (l *Leases) claimAhead(ctx context.Context, from rpc.Caller, items []ManyItem) (grants []*lease.Grant, free []bool) {
	grants, free = make([]*lease.Grant, len(items)), make([]bool, len(items))
	var asked []int
	var ids []pkb.ID
	var claims []lease.Claim
	for i, it := range items {
		switch {
		case l.Disk.Refilling():
		case it.Claim == nil:
			free[i] = true
		case l.View.GraceLeft(it.ID) <= 0 && (!it.Claim.ForWriting(it.ID) || l.Env.MayWrite(from.ID)):
			asked, ids, claims = append(asked, i), append(ids, it.ID), append(claims, *it.Claim)
		}
	}
	granted, ok := l.Granted.ClaimAhead(ctx, from.ID, ids, claims)
	for n, i := range asked {
		grants[i], free[i] = granted[n], ok[n]
	}
	return grants, free
}

// written grants the claims that came with stored versions, and recalls the leases
// of those who may not have seen them. It waits for that only if their writer asks.
func (l *Leases) written(ctx context.Context, from rpc.Caller, request *PutRequest, results []PutResult) error {
	writer, view := lease.Client{Node: from.ID, Run: request.Run}, l.View
	var all errgroup.Group
	for i, b := range request.Blocks {
		if !results[i].Stored {
			continue
		}
		if i < len(request.Claims) {
			var err error
			if results[i].Grant, err = l.claim(ctx, from, b.Key, request.Claims[i]); err != nil {
				return err
			}
		}
		if !l.Granted.Leased(writer, b.Key) && view.GraceLeft(b.Key) <= 0 {
			continue
		}
		v, err := pkb.Parse(b.Data)
		if err != nil {
			return err
		}
		if request.Run == 0 {
			// If this doesn't get through, the writer's journal still has the version, and sends it again.
			l.Env.Work.Go(func(ctx context.Context) { _ = l.Granted.Written(ctx, writer, v.ID, v.Vector) })
			continue
		}
		all.Go(func() error {
			if err := view.AwaitGrace(ctx, v.ID); err != nil {
				return err
			}
			return l.Granted.Written(ctx, writer, v.ID, v.Vector)
		})
	}
	return all.Wait()
}
