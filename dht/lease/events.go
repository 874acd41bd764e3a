package lease

import (
	"maps"
	"slices"
	"time"

	"p2pfs/block/pkb"
)

// claim queues a claim until it can be granted, for which it recalls what is in the way.
func (t *tableState) claim(r *request, now time.Time) {
	e := t.entry(r.id)
	r.Mode, r.since = min(r.Mode, Exclusive), now
	r.delayers = t.nonWriters(r, e.grants, now)
	at, _ := slices.BinarySearchFunc(e.claims, r, func(a, b *request) int { return a.Turn.compare(b.Turn) })
	e.claims = slices.Insert(e.claims, at, r)
	t.advance(r.id, now)
}

// tryClaim takes a claim ahead of need. It fails if that would have to wait for anything but other clients' shared leases.
func (t *tableState) tryClaim(r *request, now time.Time) {
	e, s := t.entry(r.id), t.sessions[r.client]
	r.since = now
	if t.unsent > 0 || isLockID(r.id) || len(e.claims) > 0 || s != nil && s.unreachable || t.refuses(r, now) || slices.ContainsFunc(e.grants, r.blockedByWriter) {
		t.finish(r, errBusy)
		t.advance(r.id, now)
		return
	}
	t.claim(r, now)
}

// written queues a write until the other clients that have a lease know of it. Later grants come with the version.
func (t *tableState) written(r *request, now time.Time) {
	e := t.entry(r.id)
	r.untold = slices.DeleteFunc(slices.Clone(e.grants), func(g *grant) bool { return g.session.client == r.client })
	r.since, r.delayers = now, t.nonWriters(r, r.untold, now)
	e.writes = append(e.writes, r)
	t.advance(r.id, now)
}

// giveUp fails a request that has waited for long enough, unless it has finished. It cuts off the non-writers that it has waited for.
func (t *tableState) giveUp(r *request, now time.Time) {
	if r.finished {
		return
	}
	if now.Sub(r.since) >= MaxWait {
		t.cutOffAll(r.delayers, now)
	}
	e, err := t.inodes[r.id], errBusy
	if slices.Contains(e.claims, r) && slices.ContainsFunc(e.grants, func(g *grant) bool { return g.mode == Exclusive && now.Sub(g.sending) < MaxWait }) {
		err = ErrSending
	}
	t.finish(r, err)
	finished := func(o *request) bool { return o.finished }
	e.claims, e.writes = slices.DeleteFunc(e.claims, finished), slices.DeleteFunc(e.writes, finished)
	t.advance(r.id, now)
}

// answered takes the answer to a recall, or nil if the holder couldn't be reached.
func (t *tableState) answered(r *recall, a *Answer, now time.Time) {
	g, s := r.grant, r.grant.session
	switch isGrant := func(o *grant) bool { return o == g }; {
	case r.drain:
		s.draining = false
	case r.write == nil:
		g.recalling = false
	default:
		if r.write.telling = slices.DeleteFunc(r.write.telling, isGrant); a != nil && a.Verdict != Later {
			r.write.untold = slices.DeleteFunc(r.write.untold, isGrant)
		}
	}
	wasUnreachable := s.unreachable
	if s.unreachable = a == nil; s.unreachable {
		return
	}
	if s.noteLocks(a.Locks); a.Sending {
		g.sending = now
	}
	switch a.Verdict {
	case Yielded:
		t.lower(s, r.ID, r.Seq, r.To)
	case Gone:
		t.end(s, now)
	case Later, Current:
	}
	if t.advance(r.ID, now); wasUnreachable {
		t.advanceAll(now)
	}
	if r.drain {
		t.drain(s, now)
	}
}

// renew extends a client's session, if it has one, and returns its token. Otherwise it returns 0.
func (t *tableState) renew(c Client, r *Renewal, now time.Time) (token uint64) {
	s := t.sessions[c]
	if s == nil {
		return 0
	}
	s.noteLocks(r.Locks)
	for _, release := range r.Releases {
		t.lower(s, release.ID, release.Seq, release.To)
	}
	if len(r.Overdue) > 0 && len(r.Overdue) <= maxLockWaits && t.mayWrite(c.Node) {
		t.cutOffAll(t.lockers(r.Overdue, now), now)
	}
	if r.End {
		t.end(s, now)
	} else if !s.unreachable && !t.isCutOff(c.Node, now) {
		token = t.extend(c, now).token
	}
	for _, release := range r.Releases {
		t.advance(release.ID, now)
	}
	return token
}

// tick ends a session whose time is up. It returns when to tick next, or 0 once the session has ended.
//
// A session is overdue when a term has passed since its last renewal. To end it would hide the changes that
// its client has yet to send. So for a term after the client was last known to be alive, the replica keeps
// the session and recalls its exclusive leases, and ends it once they are back.
func (t *tableState) tick(s *session, alive, now time.Time) (next time.Duration) {
	if left := s.expires.Sub(now); left > 0 {
		return min(left, RenewEvery)
	}
	if left := Term - now.Sub(alive); s.writing > 0 && left > 0 && !t.isCutOff(s.client.Node, now) {
		if len(s.toDrain) == 0 {
			s.toDrain = slices.SortedFunc(maps.Keys(s.held), pkb.ID.Compare)
		}
		t.drain(s, now)
		return min(left, recallPoll)
	}
	if s.writing > 0 {
		t.actions.vanished = append(t.actions.vanished, s)
	}
	t.end(s, now)
	return 0
}

// formerClientHeard says that a client from before the restart has given up its leases, or that they have run out.
func (t *tableState) formerClientHeard(now time.Time) {
	t.unheard--
	t.advanceAll(now)
}

// formerClientGone follows formerClientHeard once that client has sent its changes too, or has had its time.
func (t *tableState) formerClientGone(c Client, now time.Time) {
	t.unsent, t.actions.ended = t.unsent-1, append(t.actions.ended, c)
	t.advanceAll(now)
}
