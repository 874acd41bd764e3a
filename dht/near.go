package dht

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"p2pfs/block/chb"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
)

const (
	// Replicas whose round trip is below leastFar are simply asked. Otherwise a
	// member is near if its round trip is at most theirs over nearRatio.
	leastFar  = 5 * time.Millisecond
	nearRatio = 4
	mostNear  = 256
	nearStale = 250 * time.Millisecond // the list of near members is made again

	// A node is in company while near members have or want what it reads: until
	// so many blocks in a row have come from replicas, or for so long.
	companyMisses = 16
	companyFor    = 30 * time.Second

	// Members that a replica mentions are pinged, so many a second, and each so seldom.
	meetRate  = 16
	meetEvery = time.Minute

	// Limits on memory, in bytes.
	indexBytes  = 16 << 20
	cluesBytes  = 2 << 20
	recentBytes = 12 << 20
)

// How long a near member is passed over, by what it did.
const (
	shunMissed = time.Second // it lacked a block that it was named for, or is at its limit
	shunSlow   = 10 * time.Second
	shunOff    = time.Minute // it doesn't share
	shunLied   = 10 * time.Minute
)

// sharing is a node's part in the cooperative cache, which docs/nearby.md describes.
type sharing struct {
	index   index
	clues   *lru.Cache[chb.ID, *clue]
	recent  *lru.Cache[chb.ID, []byte] // fetched, and perhaps not on the disk yet
	uploads *rate.Limiter              // nil for no limit
	meeting *rate.Limiter
	rounds  atomic.Int64 // of questions in flight
	arrived atomic.Int64 // when the last block did, in Unix nanoseconds

	mu      sync.Mutex
	near    []neighbour // the nearest first; replaced, never changed
	far     time.Duration
	listed  time.Time
	turn    int           // among the near members, for questions
	took    time.Duration // a fetch, on average
	misses  int
	joined  time.Time                // the last sign of company
	flights map[chb.ID]chan struct{} // closed when the fetch ends
}

// neighbour is a member that is online, and may be near.
type neighbour struct {
	id       member.ID
	distance time.Duration
}

func (s *sharing) open(limit int64) {
	s.index.visits = lru.New[chb.ID, []visit](indexBytes)
	s.clues, s.recent = lru.New[chb.ID, *clue](cluesBytes), lru.New[chb.ID, []byte](recentBytes)
	s.meeting, s.flights = rate.NewLimiter(meetRate, meetRate), map[chb.ID]chan struct{}{}
	if limit > 0 {
		s.uploads = rate.NewLimiter(rate.Limit(limit), int(min(max(limit, int64(chb.MaxSize)), 1<<30)))
	}
}

func (s *sharing) inCompany() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.misses < companyMisses && time.Since(s.joined) < companyFor
}

func (s *sharing) noteCompany() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.misses, s.joined = 0, time.Now()
}

func (s *sharing) noteMiss() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.misses++
}

// measure takes a round trip. The distance follows the shortest ones, as queues and dialling lengthen the others.
func (p *peer) measure(sample time.Duration) {
	smooth(&p.roundTrip, sample)
	if p.distance == 0 || sample < p.distance {
		p.distance = max(sample, 1)
	}
	p.distance += (sample - p.distance) / 32
}

// neighbourhood returns the members that may be asked, and the distance of the farthest storing member.
func (d *DHT) neighbourhood() ([]neighbour, time.Duration) {
	s := &d.sharing
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if now.Sub(s.listed) < nearStale {
		return s.near, s.far
	}
	var all, near []neighbour
	d.peers.Lock()
	for id, p := range d.peers.known {
		if !p.down() && p.distance > 0 && now.After(p.shunned) {
			all = append(all, neighbour{id, p.distance})
		}
	}
	d.peers.Unlock()
	slices.SortFunc(all, func(a, b neighbour) int {
		return cmp.Or(cmp.Compare(a.distance, b.distance), bytes.Compare(a.id[:], b.id[:]))
	})
	s.far = 0
	for _, n := range all {
		m, _ := d.cfg.Roster.Lookup(n.id)
		if !m.Removed && len(near) < mostNear {
			near = append(near, n)
		}
		if m.StoreSize > 0 {
			s.far = n.distance
		}
	}
	s.near, s.listed = near, now
	return s.near, s.far
}

// nearerThan returns the members that are near, beside replicas at the distance far.
func (d *DHT) nearerThan(far time.Duration) []neighbour {
	near, _ := d.neighbourhood()
	if end := slices.IndexFunc(near, func(n neighbour) bool { return n.distance > far/nearRatio }); end >= 0 {
		return near[:end]
	}
	return near
}

// distanceOf returns how far the nearest of some members is: 0 if that isn't known yet, and far if all are down.
func (d *DHT) distanceOf(ids []member.ID) time.Duration {
	least := suspectAfter
	for _, id := range ids {
		if p := d.peer(id); id != d.cfg.Self && !p.down() {
			least = min(least, p.distance)
		}
	}
	return least
}

// shun keeps a member from being asked for a while, except as a replica.
func (d *DHT) shun(id member.ID, period time.Duration) {
	d.with(id, func(p *peer) {
		if until := time.Now().Add(period); until.After(p.shunned) {
			p.shunned = until
		}
	})
	d.sharing.mu.Lock()
	defer d.sharing.mu.Unlock()
	d.sharing.near = slices.DeleteFunc(slices.Clone(d.sharing.near), func(n neighbour) bool { return n.id == id })
}

// meet measures members that a replica has mentioned, as some may be near.
func (d *DHT) meet(ids []member.ID) {
	for _, id := range ids[:min(len(ids), mostMentioned)] {
		if id != d.cfg.Self && time.Since(d.peer(id).met) >= meetEvery && d.sharing.meeting.Allow() {
			d.with(id, func(p *peer) { p.met = time.Now() })
			d.work.Go(func(ctx context.Context) {
				if d.probe(ctx, id, false) { // it may have had to dial
					d.probe(ctx, id, false)
				}
				d.sharing.mu.Lock()
				defer d.sharing.mu.Unlock()
				d.sharing.listed = time.Time{}
			})
		}
	}
}

// initials names members in a request by the first bytes of their IDs, in order.
type initials []byte

const initialSize = 4

func initialsOf(near []neighbour) initials {
	out := make(initials, 0, initialSize*len(near))
	for _, n := range near {
		out = append(out, n.id[:initialSize]...)
	}
	return out
}

// has may be wrong about one member in millions, so the reader checks who is named.
func (in initials) has(id member.ID) bool {
	want := binary.BigEndian.Uint32(id[:])
	for in = in[:min(len(in), initialSize*mostNear)]; len(in) >= initialSize; in = in[initialSize:] {
		if binary.BigEndian.Uint32(in) == want {
			return true
		}
	}
	return false
}

// rank orders members differently for each block, and blocks for each member, alike on every node.
func rank(block chb.ID, id member.ID) uint64 {
	const golden = 0x9e3779b97f4a7c15
	x := (binary.BigEndian.Uint64(block[8:]) ^ binary.BigEndian.Uint64(id[8:])) * golden
	return (x ^ x>>32) * golden
}
