// Package peers is the failure detector: which members are up, how far away they are, and what they last
// reported. A peer is down when a ping fails, not when a request is slow. It imports local and rpc.
package peers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"p2pfs/block/chb"
	"p2pfs/dht/internal/local"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/store"
)

const (
	// SuspectAfter is how long a request may be unanswered before it starts a ping.
	SuspectAfter = time.Second
	// MaxGreeted is how many peers are asked at once, at the start and when there is news.
	MaxGreeted = 64
	// FullBelow is the least room that takes any block.
	FullBelow = int64(chb.MaxSize)
	// Requests in flight to one peer weigh at most this, and each at least its 128th.
	peerWindow = 16 << 20
)

// Config is what a Set is made of.
type Config struct {
	Env     *local.Env
	Disk    *local.Disk
	Network transport.Network // nil for a node that reaches nobody
	// MaxMesh is the most members that all watch each other and spread the whole roster. With more,
	// a node watches its neighbours in the key space, and learns a certificate when it meets its holder or its work.
	MaxMesh int
	// Heard is given each reply to a ping.
	Heard func(member.ID, *Report)
}

// Set is what this node knows of all others. It is safe for concurrent use.
type Set struct {
	Downs atomic.Int64 // how often a member was found down

	cfg     Config
	env     *local.Env
	anyFull atomic.Bool // some member has been full in this run

	mu    sync.Mutex
	known map[member.ID]*Peer
}

// Peer is what this node knows of another.
type Peer struct {
	DownSince time.Time // zero unless it is down
	Report    Report
	Full      bool // it has no room for a large block
	RoundTrip time.Duration
	Distance  time.Duration // follows the shortest round trips, as queues and dialling lengthen the others
	FetchTime time.Duration
	Fetching  int
	Delivered time.Time // its last block
	Heard     time.Time // its last reply
	// Release is set if its last ping found it running, but speaking another protocol. It is then down.
	Release transport.OtherRelease

	window *semaphore.Weighted
	// life ends when the peer is found down, and with it every call in flight.
	life     context.Context
	end      context.CancelFunc
	probed   time.Time // when the last ping began
	probing  int
	visiting bool
	twins    twins
	guest    bool
}

// Down reports whether the peer has been found down, and hasn't answered a ping since.
func (p Peer) Down() bool { return !p.DownSince.IsZero() }

// Twins reports whether two nodes are running as this member.
func (p Peer) Twins() bool { return p.twins.running() }

// update runs change on a peer's state, under the lock.
func (s *Set) update(id member.ID, change func(p *Peer)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.known[id]
	if p == nil {
		p = &Peer{window: semaphore.NewWeighted(peerWindow), guest: s.env.IsGuest(id)}
		p.life, p.end = context.WithCancel(s.env.Work.Context())
		s.known[id] = p
	}
	change(p)
}

// Get returns a copy of a peer's state.
func (s *Set) Get(id member.ID) Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.known[id]; p != nil {
		return *p
	}
	return Peer{}
}

// Down reports whether a member has been found down. One that hasn't been tried is neither down nor online.
func (s *Set) Down(id member.ID) bool { return s.Get(id).Down() }

// Online reports whether a member has answered, and hasn't been found down since.
func (s *Set) Online(id member.ID) bool {
	p := s.Get(id)
	return id == s.env.Self || !p.Down() && !p.Heard.IsZero()
}

// Counts reports whether a member is online, and part of majorities.
func (s *Set) Counts(id member.ID) bool { return s.Online(id) && !s.Refilling(id) }

// Refilling reports whether a member's disk is being refilled.
func (s *Set) Refilling(id member.ID) bool {
	if id == s.env.Self {
		return s.cfg.Disk.Refilling()
	}
	return s.Get(id).Report.Refilling
}

// Open returns a set that has tried nobody yet.
func Open(cfg Config) (*Set, error) {
	s := &Set{cfg: cfg, env: cfg.Env, known: map[member.ID]*Peer{}}
	paused, err := cfg.Env.Store.Get(store.Paused.Key())
	s.env.Paused.Store(paused != nil)
	s.DismissRemoved()
	return s, err
}

// DismissRemoved holds every removed member to be down. No ping brings one up again.
func (s *Set) DismissRemoved() {
	for _, m := range s.env.Roster.Former() {
		if m.Guest() {
			continue // nobody connects with a ticket's own key
		}
		changed := false
		s.update(m.ID, func(p *Peer) {
			if changed = !p.Down() && m.ID != s.env.Self; changed {
				p.DownSince = time.Now()
				p.end()
			}
		})
		if changed {
			s.env.Repairs.Ask()
			s.env.Changed.Fire()
		}
	}
}

// forgetGuests drops what is known of the guests that have been silent for long.
func (s *Set) forgetGuests() {
	s.env.Roster.Guests().Prune()
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, p := range s.known {
		if p.guest && !s.env.IsGuest(id) {
			p.end()
			delete(s.known, id)
		}
	}
}

// SetPaused takes the node offline on purpose, or back online. It lasts across restarts.
func (s *Set) SetPaused(paused bool) error {
	var b store.Batch
	if paused {
		b.Set(store.Paused.Key(), nil)
	} else {
		b.Delete(store.Paused.Key())
	}
	if err := store.Commit(s.env.Store, &b); err != nil {
		return err
	}
	s.env.Paused.Store(paused)
	return nil
}

// NoteRoom records a member's room. If it was full and no longer is,
// that counts as a change, so that what it refused is sent again.
func (s *Set) NoteRoom(id member.ID, room int64) {
	regained := false
	s.update(id, func(p *Peer) {
		regained = p.Full && room >= FullBelow
		p.Report.Room, p.Full = room, room < FullBelow
	})
	if room < FullBelow {
		s.anyFull.Store(true)
	}
	if regained {
		s.env.Changed.Fire()
	}
}

// AnyFull reports whether some member has been full in this run.
func (s *Set) AnyFull() bool { return s.anyFull.Load() }

// NoteCaughtUp records that a member has nothing left to copy.
func (s *Set) NoteCaughtUp(id member.ID) {
	s.update(id, func(p *Peer) { p.Report.Repair = Repair{} })
}

// twins notices a home that was copied, and runs in two places: its pings keep changing between two runs.
type twins struct {
	run, before uint64
	returns     int // how often in a row the run before has come back
	last        time.Time
}

func (t *twins) note(run uint64) {
	if run == t.run {
		return
	}
	if t.returns++; run != t.before {
		t.returns = 0
	}
	t.run, t.before, t.last = run, t.run, time.Now()
}

// running allows for a few late pings of a run that has ended.
func (t *twins) running() bool { return t.returns >= 5 && time.Since(t.last) < 20*time.Second }
