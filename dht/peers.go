package dht

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// A peer is down when a ping fails, not when a request is slow. A request that
// is unanswered after suspectAfter starts one, so a silent peer costs 4 s.
const (
	suspectAfter = time.Second
	pingLimit    = 3 * time.Second
	callLimit    = 5 * time.Second
	// busyLimit is the longest that a replica may go on saying that it waits for a lease.
	busyLimit   = 30 * time.Second
	bulkLimit   = 2 * time.Minute
	slowestLink = 8 << 10 // bytes a second, to allow a large request more time
	// retryDown is how often calls to a peer that is down may start a ping in the background.
	retryDown = time.Second

	// Requests in flight to one peer weigh at most this, and each at least its 128th.
	peerWindow = 16 << 20
)

var errDown = errs.New(errs.Unreachable, "the member is offline")

type peers struct {
	sync.Mutex
	known map[member.ID]*peer
}

// peer is what this node knows of another. The lock of peers covers it.
type peer struct {
	window *semaphore.Weighted
	// life ends when the peer is found down, and with it every call in flight.
	life context.Context
	end  context.CancelFunc

	downSince time.Time // zero unless it is down
	heard     time.Time // its last reply
	probed    time.Time // when the last ping began
	probing   int
	visiting  bool
	roundTrip time.Duration
	fetchTime time.Duration
	fetching  int
	delivered time.Time // its last block
	report    pingReply
	full      bool // it has no room for a large block
	twins     twins

	distance  time.Duration // see measure
	offered   time.Time     // when it last had a block that this node expected
	shunned   time.Time     // until when it isn't asked as a near member
	met       time.Time     // when a replica last mentioned it
	borrowing int
}

// with runs visit on a peer's state, under the lock.
func (d *DHT) with(id member.ID, visit func(p *peer)) {
	d.peers.Lock()
	defer d.peers.Unlock()
	p := d.peers.known[id]
	if p == nil {
		p = &peer{window: semaphore.NewWeighted(peerWindow)}
		p.life, p.end = context.WithCancel(d.work.Context())
		d.peers.known[id] = p
	}
	visit(p)
}

// peer returns a copy of a peer's state.
func (d *DHT) peer(id member.ID) peer {
	d.peers.Lock()
	defer d.peers.Unlock()
	if p := d.peers.known[id]; p != nil {
		return *p
	}
	return peer{}
}

func (p *peer) down() bool { return !p.downSince.IsZero() }

// flowing reports whether a large message to a member or from it has got further since a time.
func (d *DHT) flowing(id member.ID, since time.Time) bool {
	if d.cfg.Network == nil || d.paused.Load() {
		return false
	}
	out, in := d.cfg.Network.Flow(id)
	return out.After(since) || in.After(since)
}

// Uploaded returns when a large message from this node last got further on a slow link.
func (d *DHT) Uploaded() (last time.Time) {
	if d.cfg.Network == nil {
		return last
	}
	d.peers.Lock()
	ids := slices.Collect(maps.Keys(d.peers.known))
	d.peers.Unlock()
	for _, id := range ids {
		if out, _ := d.cfg.Network.Flow(id); out.After(last) {
			last = out
		}
	}
	return last
}

// online reports whether a member has answered, and hasn't been found down since.
func (d *DHT) online(id member.ID) bool {
	p := d.peer(id)
	return id == d.cfg.Self || !p.down() && !p.heard.IsZero()
}

// smooth moves an average a quarter of the way to a sample.
func smooth(average *time.Duration, sample time.Duration) {
	if *average == 0 {
		*average = sample
	}
	*average = max(*average+(sample-*average)/4, 1)
}

// nearestFirst sorts members by the time that each would take, given the fetches that it is busy with.
func (d *DHT) nearestFirst(ids []member.ID) []member.ID {
	costs := map[member.ID]time.Duration{}
	for _, id := range ids {
		if p := d.peer(id); id != d.cfg.Self {
			each := max(cmp.Or(p.fetchTime, p.roundTrip*5/4)-p.roundTrip, 0) // a guess at first, or all would go to one
			costs[id] = cmp.Or(p.roundTrip, suspectAfter) + time.Duration(p.fetching)*each
		}
	}
	ids = slices.Clone(ids)
	slices.SortStableFunc(ids, func(a, b member.ID) int { return cmp.Compare(costs[a], costs[b]) })
	return ids
}

// exchange sends a request and returns its reply. Once sent, a request runs its
// course even if ctx ends: the slowest replica still gets a write.
func (d *DHT) exchange(ctx context.Context, to member.ID, request []byte, bulk bool) ([]byte, error) {
	var p peer
	d.with(to, func(live *peer) { p = *live })
	if p.down() {
		if p.probing == 0 && time.Since(p.probed) >= retryDown {
			d.work.Go(func(ctx context.Context) { d.probe(ctx, to, false) })
		}
		return nil, errDown
	}
	weight := max(int64(len(request)), peerWindow/128)
	if !p.window.TryAcquire(weight) {
		if err := p.window.Acquire(ctx, weight); err != nil {
			return nil, err
		}
	}
	defer p.window.Release(weight)
	limit := callLimit + time.Duration(len(request))*time.Second/slowestLink
	if bulk {
		limit = bulkLimit
	}
	reply, err := d.watched(p.life, to, request, limit)
	if err != nil && p.life.Err() == nil && d.probe(p.life, to, false) {
		reply, err = d.watched(p.life, to, request, limit)
	}
	if err != nil {
		return nil, errs.New(errs.Unreachable, "no answer from %s: %v", to, err)
	}
	return reply, nil
}

// watched sends once, and pings the peer for as long as the reply is late.
func (d *DHT) watched(life context.Context, to member.ID, request []byte, limit time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(life, limit)
	defer cancel()
	var watch func()
	watch = func() {
		if ctx.Err() != nil {
			return
		}
		if p := d.peer(to); p.probing == 0 && time.Since(p.heard) >= suspectAfter {
			d.work.Go(func(ctx context.Context) { d.probe(ctx, to, false) })
		}
		time.AfterFunc(suspectAfter, watch)
	}
	defer time.AfterFunc(suspectAfter, watch).Stop()
	return d.send(ctx, to, request)
}

func (d *DHT) send(ctx context.Context, to member.ID, request []byte) ([]byte, error) {
	if d.cfg.Network == nil || d.paused.Load() {
		return nil, errDown
	}
	reply, err := d.cfg.Network.Call(ctx, to, request)
	if err == nil {
		d.sent.Add(int64(len(request)))
		d.received.Add(int64(len(reply)))
		d.with(to, func(p *peer) { p.heard = time.Now() })
	}
	return reply, err
}
