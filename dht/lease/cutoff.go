package lease

import (
	"maps"
	"slices"
	"time"

	"p2pfs/internal/member"
)

// A member that may not write has no changes to send, so it has no reason to keep others waiting. One that does
// is cut off: its sessions are no longer renewed, and for a while it gets no lease. It can still read.
// A guest can come back with another key, so its ticket is cut off too, if the ticket's guests keep doing that.

const (
	// maxSessions is how many sessions a non-writer may have at one replica. Each restart leaves one behind for a Term.
	maxSessions = 4
	// cutOffMemory is how long after its end a cut-off still makes the next one longer.
	cutOffMemory = time.Hour
	// ticketMemory is how long after a ticket's guests have kept others waiting it is cut off if they do so again.
	ticketMemory = 2 * time.Minute
)

// cutOffFor is how long a member's first, second and later cut-offs last. Each outlasts its sessions.
var cutOffFor = [...]time.Duration{15 * time.Second, 2 * time.Minute, 15 * time.Minute}

func (t *tableState) isCutOff(id member.ID, now time.Time) bool {
	return len(t.cutOffs) > 0 && (now.Before(t.cutOffs[id].until) || now.Before(t.cutOffs[t.ticketOf(id)].until))
}

// excuses reports whether a ticket is spared its cut-off. That is so the first time, and for
// a Term after it, as guests that are killed together keep others waiting for that long.
func (t *tableState) excuses(ticket member.ID, now time.Time) bool {
	maps.DeleteFunc(t.excused, func(_ member.ID, first time.Time) bool { return now.Sub(first) >= ticketMemory })
	if _, again := t.excused[ticket]; !again {
		t.excused[ticket] = now
	}
	return now.Sub(t.excused[ticket]) < Term
}

// blame adds the member that has a session. It adds a guest's ticket too, unless that guest is cut off already.
func (t *tableState) blame(ids []member.ID, s *session, now time.Time) []member.ID {
	if s.ticket != (member.ID{}) && !slices.Contains(ids, s.ticket) && !t.isCutOff(s.client.Node, now) {
		ids = append(ids, s.ticket)
	}
	return append(ids, s.client.Node)
}

// cutOffAll cuts off those of some members that aren't already.
func (t *tableState) cutOffAll(ids []member.ID, now time.Time) {
	for _, id := range slices.SortedFunc(slices.Values(ids), member.ID.Compare) {
		if t.isCutOff(id, now) || t.ticketOf(id) == id && t.excuses(id, now) {
			continue
		}
		maps.DeleteFunc(t.cutOffs, func(_ member.ID, c cutOff) bool { return now.Sub(c.until) >= cutOffMemory })
		c := cutOff{member: id}
		if last := t.cutOffs[id]; now.Sub(last.until) < cutOffMemory {
			c.earlier = min(last.earlier+1, len(cutOffFor)-1)
		}
		c.until = now.Add(cutOffFor[c.earlier])
		t.cutOffs[id], t.actions.cutOffs = c, append(t.actions.cutOffs, c)
	}
}

// refuses reports whether a claim must get no lease, as its member is cut off or has too many sessions.
func (t *tableState) refuses(r *request, now time.Time) bool {
	switch {
	case r.Mode == None:
		return false
	case t.isCutOff(r.client.Node, now):
		return true
	case t.sessions[r.client] != nil || t.mayWrite(r.client.Node):
		return false
	}
	sessions := 0
	for c := range t.sessions {
		if c.Node == r.client.Node {
			sessions++
		}
	}
	return sessions >= maxSessions
}

// nonWriters returns the non-writers that have some grants, and their tickets, but for r's own member and ticket.
func (t *tableState) nonWriters(r *request, grants []*grant, now time.Time) (ids []member.ID) {
	for _, g := range grants {
		if id := g.session.client.Node; id != r.client.Node && !slices.Contains(ids, id) && !t.mayWrite(id) {
			ids = t.blame(ids, g.session, now)
		}
	}
	return slices.DeleteFunc(ids, func(id member.ID) bool { return id == t.ticketOf(r.client.Node) })
}

// narrowDelayers keeps, of each request's delayers, those that it still waits for.
// They are members and not grants, or one could pass a lease back and forth between two of its sessions.
func (e *entry) narrowDelayers() {
	narrow := func(r *request, grants []*grant, waitsFor func(*grant) bool) {
		r.delayers = slices.DeleteFunc(r.delayers, func(id member.ID) bool {
			return !slices.ContainsFunc(grants, func(g *grant) bool {
				return (g.session.client.Node == id || g.session.ticket == id) && waitsFor(g)
			})
		})
	}
	for _, r := range e.claims {
		narrow(r, e.grants, r.blockedBy)
	}
	for _, r := range e.writes {
		narrow(r, r.untold, func(*grant) bool { return true })
	}
}

// lockers returns the non-writers that hold a lock which excludes one of those that are wanted, and their tickets.
func (t *tableState) lockers(wanted []Lock, now time.Time) (ids []member.ID) {
	inTheWay := func(held Lock) bool { return !held.Waiting && slices.ContainsFunc(wanted, held.Excludes) }
	for c, s := range t.sessions {
		if !t.mayWrite(c.Node) && slices.ContainsFunc(s.locks.List, inTheWay) {
			ids = t.blame(ids, s, now)
		}
	}
	return ids
}
