package consistency

import (
	"context"
	"encoding/binary"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

const (
	// maxSeats is how many actors the guests of one ticket share. A guest that finds none free counts as a new actor.
	maxSeats = 256
	// A guest renews its seat before a write, once seatTerm has passed. It is sure of the seat for seatSafe,
	// and another may take it over after seatTimeout. The difference allows for clocks that disagree.
	seatTerm, seatSafe, seatTimeout = 10 * time.Minute, 30 * time.Minute, time.Hour
	// dotBits is how many bits of a dot count the changes under one count of its seat.
	dotBits = 30
)

var errSeatLost = errs.New(errs.IO, "this guest was away for over an hour with changes unsent, and can no longer write: mount again, or run the command again")

// seatCount is a seat's entry in the table: twice the second at which it was last written, plus 1 while it is taken. It only rises.
type seatCount uint64

func (c seatCount) taken() bool { return c%2 == 1 }

func (c seatCount) age(now time.Time) time.Duration { return now.Sub(time.Unix(int64(c/2), 0)) }

// usable is false for a forged count, which leaves no room for dots.
func (c seatCount) usable() bool { return c < 1<<(63-dotBits) }

func (c seatCount) next(now time.Time, taken bool) seatCount {
	if c = max(c+1, seatCount(2*max(now.Unix(), 0))); c.taken() != taken {
		c++
	}
	return c
}

// seat is the actor that a guest has borrowed.
//
// If each guest were a new actor, the vector of a directory would grow with every one that wrote there. So those of a ticket
// take turns at a few actors. The table of these seats is the vector of a PKB, which changes under its exclusive lease.
//
// An actor's version must include its earlier ones of that inode, or it would replace them unseen. That holds as a guest
// gives its seat back only once a majority has all its changes, and the next edits only what it has read from a majority.
type seat struct {
	r     *Reader
	actor *actor
	// editing reports whether a transaction has begun and not ended.
	editing func() bool
	doubt   atomic.Bool // something was sent so late that the seat may have been another's

	turn    syncutil.Locks[struct{}] // covers the rest
	own     pkb.Actor
	count   seatCount // 0 while it has no seat
	renewed atomic.Pointer[lease.Instant]
	lost    bool
}

// olderThan reports whether the seat was taken or renewed longer ago than some time, by either clock, or never.
func (s *seat) olderThan(limit time.Duration) bool {
	renewed := s.renewed.Load()
	return renewed == nil || s.r.leases.Now().Since(*renewed) > limit
}

// keep takes a seat, or renews it if that is due.
func (s *seat) keep(ctx context.Context) error {
	if !s.olderThan(seatTerm) {
		return nil
	}
	unlock, err := s.turn.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer unlock()
	if s.lost {
		return errSeatLost
	} else if !s.olderThan(seatTerm) {
		return nil
	}
	began := s.r.leases.Now()
	var chosen pkb.Dot
	err = s.change(ctx, func(table pkb.Vector, earliest, latest time.Time) (pkb.Dot, error) {
		chosen = pkb.Dot{Actor: s.own, N: uint64(countIn(table, s.own).next(latest, true))}
		if s.holds(table, latest) {
			return chosen, nil
		}
		// Changes under the old seat could be taken for ones that its new holder has replaced.
		if s.lost = s.count != 0 && (s.doubt.Load() || s.editing() || s.unsent()); s.lost {
			return pkb.Dot{}, errSeatLost
		}
		chosen = s.choose(table, earliest, latest)
		return chosen, nil
	})
	if err != nil {
		return err
	}
	if s.own, s.count = chosen.Actor, seatCount(chosen.N); s.count != 0 {
		s.actor.become(pkb.Dot{Actor: s.own, N: chosen.N << dotBits})
	} else if err := s.actor.becomeNew(); err != nil {
		return err
	}
	s.doubt.Store(false)
	s.renewed.Store(&began)
	return nil
}

func countIn(table pkb.Vector, actor pkb.Actor) seatCount { return seatCount(table.Count(actor)) }

// holds reports whether the seat is still this guest's. A claim that failed may have raised its count.
func (s *seat) holds(table pkb.Vector, now time.Time) bool {
	count := countIn(table, s.own)
	return s.count != 0 && count.usable() && (count == s.count || s.count.age(now) < seatSafe)
}

func (s *seat) unsent() bool {
	ids, _ := s.r.journal.Since(0)
	return len(ids) > 0
}

// choose returns the claim of the first seat that is free, or the zero dot. That of a guest which has vanished is
// free only while all replicas are online, as its last versions may have reached just one, and must have spread.
func (s *seat) choose(table pkb.Vector, earliest, latest time.Time) pkb.Dot {
	ticket, spread := s.r.cfg.Self.ID(), true
	for _, p := range s.r.cfg.DHT.Peers() {
		spread = spread && (p.Online || !p.Placed)
	}
	for i := range uint64(maxSeats) {
		suffix := s.r.cfg.Keys.First().Write.Derive("seat", ticket[:], binary.BigEndian.AppendUint64(nil, i))
		var actor pkb.Actor
		copy(actor[copy(actor[:], ticket[:len(actor)/2]):], suffix[:])
		if count := countIn(table, actor); count.usable() && (!count.taken() || spread && count.age(earliest) > seatTimeout) {
			return pkb.Dot{Actor: actor, N: uint64(count.next(latest, true))}
		}
	}
	return pkb.Dot{}
}

// change adds a dot to the table, unless that is zero. It goes by the members' clocks, since a guest's may be anything.
func (s *seat) change(ctx context.Context, entry func(table pkb.Vector, earliest, latest time.Time) (pkb.Dot, error)) error {
	cfg, ticket := s.r.cfg, s.r.cfg.Self.ID()
	earliest, latest, err := cfg.DHT.Clocks(ctx)
	if err != nil {
		return err
	}
	key := pkb.NewKey(cfg.Keys.First().Write.Derive("seats", ticket[:]))
	held, err := s.r.Acquire(ctx, key.ID(), lease.Exclusive, true)
	if err != nil {
		return err
	} else if held == nil {
		return errGuest
	}
	defer held.Release()
	table, err := s.r.get(ctx, key.ID())
	if err != nil {
		return err
	}
	dot, err := entry(table.versions.Vector(), earliest, latest)
	if dot.N == 0 || err != nil {
		return err
	}
	next := pkb.Draft{Time: latest.UnixNano(), Vector: table.versions.Vector().Join(dot)}
	if len(table.versions) > 0 {
		next.Time = max(next.Time, table.versions[0].Time+1)
	}
	v, err := cfg.sealer().Seal(key, next)
	if err != nil {
		return err
	}
	switch o := cfg.DHT.PutVersions(ctx, []*pkb.Version{v})[0]; {
	case o.Refused != nil:
		return o.Refused
	case !o.Majority || !held.Valid():
		return errGuest
	}
	return nil
}

// permit implements journal.Config.Permit.
func (s *seat) permit(ctx context.Context) (sent func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, backgroundLimit)
	defer cancel()
	return func() {
		if s.olderThan(seatSafe) {
			s.doubt.Store(true)
		}
	}, s.keep(ctx)
}

// confirm fails unless all that has been sent so far went under this guest's own seat.
func (s *seat) confirm(ctx context.Context) error {
	if !s.doubt.Load() {
		return nil
	}
	return s.keep(ctx)
}

// giveBack frees the seat, if a majority has all the changes under it. Otherwise it is left to time out.
func (s *seat) giveBack(ctx context.Context) {
	unlock, err := s.turn.Lock(ctx, struct{}{})
	if err != nil {
		return
	}
	defer unlock()
	if s.count == 0 || s.unsent() {
		return
	}
	_ = s.change(ctx, func(table pkb.Vector, _, latest time.Time) (pkb.Dot, error) { // likewise
		if !s.holds(table, latest) {
			return pkb.Dot{}, nil
		}
		return pkb.Dot{Actor: s.own, N: uint64(countIn(table, s.own).next(latest, false))}, nil
	})
}
