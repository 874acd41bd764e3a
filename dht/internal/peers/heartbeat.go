package peers

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

const (
	beatEvery = 2 * time.Second
	beatPeers = 8 // pinged per beat, in turn
	// While no file is used and nobody asks for the status, a member that is up is pinged this seldom.
	idleEvery = 9 * time.Second
)

// Base is what packages local, rpc and peers give to the parts above them.
type Base struct {
	Env   *local.Env
	View  *local.View
	Disk  *local.Disk
	Net   *rpc.Endpoint
	Peers *Set
}

// Heartbeat pings the neighbours, trades news with them, and answers their pings.
type Heartbeat struct {
	Base
	// Report returns this node's report, without what is particular to the member that asks.
	Report func() *Report
	// IsVoter reports whether a member has a seat in this node's raft log.
	IsVoter func(member.ID) bool
	// Visited follows each visit to a peer that is up. reached is set if it wasn't online before.
	Visited func(ctx context.Context, id member.ID, notes uint64, reached bool)

	asked    local.Latest // for the members' state
	greeting sync.Once
	greeted  atomic.Bool
	done     chan struct{} // closed after greeted is set
}

// Routes returns the handler of pings.
func (h *Heartbeat) Routes() []rpc.Route { return []rpc.Route{pingMethod.Route(h.servePing)} }

// Greet pings the neighbours, and learns what they know. Those that are up hold this node to be up afterwards.
func (h *Heartbeat) Greet(ctx context.Context) {
	tried := map[member.ID]bool{}
	// The first replies may name more members.
	for range 2 {
		var all sync.WaitGroup
		for _, id := range h.Peers.Neighbours() {
			if !tried[id] && len(tried) < MaxGreeted {
				tried[id] = true
				all.Go(func() { h.visit(ctx, id) })
			}
		}
		all.Wait()
	}
}

// GreetOnce greets the peers once in a run, which asks them about this disk. The channel is closed after that.
func (h *Heartbeat) GreetOnce() <-chan struct{} {
	h.greeting.Do(func() {
		h.done = make(chan struct{})
		h.Env.Work.Go(func(ctx context.Context) {
			_ = h.Disk.Advance() // it is tried again every second
			h.Greet(ctx)
			h.greeted.Store(true)
			close(h.done)
		})
	})
	return h.done
}

// Admit is rpc.Endpoint.Admit. It holds back a reply that counts until the peers have been asked about this disk.
func (h *Heartbeat) Admit(ctx context.Context, listing bool) error {
	if !h.greeted.Load() && h.Disk.Reused && h.Peers.cfg.Network != nil && !syncutil.Either(ctx, h.GreetOnce(), lease.MaxWait) {
		return errs.New(errs.Busy, "this replica is starting")
	}
	if listing && h.Disk.Refilling() {
		return local.ErrRefilling
	}
	return nil
}

// Refresh pings the members that haven't been for a beat, and waits for them until ctx ends.
func (h *Heartbeat) Refresh(ctx context.Context) {
	h.asked.Note()
	s, work := h.Peers, h.Env.Work
	ids := slices.DeleteFunc(s.OnlineNeighbours(math.MaxInt), func(id member.ID) bool { return time.Since(s.Get(id).probed) <= beatEvery })
	rpc.AskAll(work, ids[:min(len(ids), MaxGreeted)], func(id member.ID) (bool, error) { return s.Probe(work.Context(), id, true), nil }).Replies(ctx)
}

// Run pings the neighbours in turn until ctx ends, and all at once when the roster or the table is news.
func (h *Heartbeat) Run(ctx context.Context) {
	s, env, view := h.Peers, h.Env, h.View
	digest, table := env.Roster.Digest(), view.Table()
	beat := time.NewTicker(beatEvery)
	defer beat.Stop()
	for turn := 0; ; {
		roster, changed := env.Roster.Changed(), env.Changed.Next()
		count, ticked := MaxGreeted, false
		if env.Roster.Digest() == digest && view.Table() == table {
			select {
			case <-ctx.Done():
				return
			case <-roster:
				continue
			case <-changed:
				continue
			case <-beat.C:
				count, ticked = beatPeers, true
			}
		}
		digest, table = env.Roster.Digest(), view.Table()
		s.DismissRemoved()
		s.forgetGuests()
		if _, err := view.Membership(ctx); err != nil && ctx.Err() == nil {
			env.Log.Error("can't drop what a removed member signed too late", "err", err)
		}
		ids := s.Neighbours()
		idle := ticked && table.Next == nil && !env.Used.Within(idleEvery) && !h.asked.Within(idleEvery)
		for range min(count, len(ids)) {
			turn++
			if id := ids[turn%len(ids)]; !idle || !s.Counts(id) || time.Since(s.Get(id).probed) >= idleEvery {
				h.VisitLater(id)
			}
		}
	}
}

// VisitLater visits a peer in the background, unless that is under way.
func (h *Heartbeat) VisitLater(id member.ID) {
	idle := false
	h.Peers.update(id, func(p *Peer) {
		idle = p.probing == 0 && !p.visiting
		p.visiting = p.visiting || idle
	})
	if idle {
		h.Env.Work.Go(func(ctx context.Context) {
			h.visit(ctx, id)
			h.Peers.update(id, func(p *Peer) { p.visiting = false })
		})
	}
}

// visit pings a peer, and trades news if the two differ.
func (h *Heartbeat) visit(ctx context.Context, id member.ID) {
	s := h.Peers
	wasOnline := s.Online(id)
	if !s.Probe(ctx, id, true) {
		return
	}
	report, digest := s.Get(id).Report, s.env.Roster.Digest()
	records := report.Roster != [8]byte(digest[:]) && s.meshed()
	if records || report.TableDigest != h.View.Table().Digest() || report.Attested != h.View.Attested() {
		if err := h.Net.Gossip(ctx, id, records); err != nil {
			s.env.Log.Debug("trade news", "peer", id, "err", err)
		}
	}
	h.Visited(ctx, id, report.Notes, !wasOnline)
}

func (h *Heartbeat) servePing(ctx context.Context, from rpc.Caller, request *pingRequest) (*Report, error) {
	s, disk := h.Peers, h.Disk
	if from.Guest() {
		return h.answerGuest(from.ID), nil
	}
	examined, yours := disk.Examine(request.Yours, s.Announce), disk.Of(from.ID)
	if request.Run == yours.Run && request.Count > yours.Count {
		disk.Remember(from.ID, yours, local.Generation{Run: request.Run, Count: request.Count, Proof: request.Proof})
	}
	// A new run's generation is taken only from a reply, which shows that it has heard of the last.
	if request.News || request.Greet && request.Count > 0 && request.Run != yours.Run && s.Online(from.ID) {
		s.probeLater(from.ID)
	}
	if request.Greet && !s.Online(from.ID) {
		tried := make(chan struct{})
		s.env.Work.Go(func(ctx context.Context) {
			s.Probe(ctx, from.ID, false)
			close(tried)
		})
		syncutil.Either(ctx, tried, SuspectAfter)
	}
	reply := h.Report()
	// The caller forgets what it knew of this disk when it gets a new generation.
	if mine := disk.Current(); examined && mine != request.Yours {
		reply.Mine = mine
	}
	if request.Greet && request.Run != yours.Run {
		reply.Yours = yours
	}
	reply.NeedsYou = !h.View.Table().Current.Has(from.ID) && h.IsVoter(from.ID)
	s.update(from.ID, func(p *Peer) {
		p.twins.note(request.Run)
		reply.Twins = p.twins.running()
	})
	return reply, nil
}

// answerGuest answers a guest's ping. Nothing of its disk is kept, and it is called only to give back a lease.
func (h *Heartbeat) answerGuest(id member.ID) *Report {
	if h.Peers.Down(id) {
		h.Peers.probeLater(id)
	}
	reply := h.Report()
	reply.Fence = h.Env.Fence.Token()
	return reply
}
