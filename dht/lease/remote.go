package lease

import (
	"slices"
	"time"

	"p2pfs/dht/placement"
	"p2pfs/internal/member"
)

// Instant is a moment by both of a holder's clocks.
type Instant struct{ steady, wall time.Time }

// remoteSession is a session at a replica, as its holder sees it.
type remoteSession struct {
	replica member.ID
	token   uint64
	until   Instant
	void    bool
}

// left returns how much longer s is sure to last, by both clocks.
func (s *remoteSession) left(now Instant) time.Duration {
	if s.void {
		return 0
	}
	return min(s.until.steady.Sub(now.steady), s.until.wall.Sub(now.wall))
}

func anyEnded(sessions []*remoteSession, now Instant) bool {
	return slices.ContainsFunc(sessions, func(s *remoteSession) bool { return s.left(now) <= 0 })
}

// backing is the grants of one claim.
type backing struct {
	sessions []*remoteSession
	quorum   placement.Quorum
	table    uint64
}

// left returns how much longer a quorum of b's sessions is sure to last.
func (b backing) left(now Instant) (longest time.Duration) {
	const usual = 8
	lefts := make([]time.Duration, 0, usual) // every call on a cached inode comes here, so each is worked out once
	for _, s := range b.sessions {
		lefts = append(lefts, s.left(now))
	}
	for _, d := range lefts {
		if d > longest && b.quorum.Met(func(id member.ID) bool {
			for i, s := range b.sessions {
				if lefts[i] >= d && s.replica == id {
					return true
				}
			}
			return false
		}) {
			longest = d
		}
	}
	return longest
}

// replica is what a holder has to do with one replica.
type replica struct {
	id       member.ID
	sessions []*remoteSession
	// A request that was sent before the holder heard of a restart counts only if this run answered it.
	restarted time.Time
	run       uint64
	releases  []Release
	renewing  int // renewals in flight
}

// extend notes that a session was alive at some time after sent, and reports whether it is one that was known.
func (r *replica) extend(g *Grant, sent, now Instant) (s *remoteSession, known bool) {
	if !sent.steady.After(r.restarted) && g.Session>>tokenBits != r.run {
		return &remoteSession{replica: r.id, void: true}, false
	}
	i := slices.IndexFunc(r.sessions, func(s *remoteSession) bool { return s.token == g.Session && !s.void })
	if known = i >= 0; !known {
		i, r.sessions = len(r.sessions), append(r.sessions, &remoteSession{replica: r.id, token: g.Session})
	}
	s, good := r.sessions[i], min(max(g.Waited, 0), now.steady.Sub(sent.steady))+Term-margin
	if until := sent.steady.Add(good); until.After(s.until.steady) {
		s.until = Instant{until, sent.wall.Add(good)}
	}
	return s, known
}

// restart voids the sessions that aren't of the run that has a token.
func (r *replica) restart(token uint64, now Instant) {
	r.run, r.restarted = token>>tokenBits, now.steady
	r.sessions = slices.DeleteFunc(r.sessions, func(s *remoteSession) bool {
		s.void = s.void || s.token>>tokenBits != r.run
		return s.void
	})
}

// Since returns how long after an earlier instant this one is, by the clock that says more.
func (i Instant) Since(earlier Instant) time.Duration {
	return max(i.steady.Sub(earlier.steady), i.wall.Sub(earlier.wall))
}
