package lease

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
)

const brokenBytes = 1 << 20

// tableState is the state machine of one replica's leases. Its events, in events.go,
// take the time as an argument. What they want done collects in actions.
type tableState struct {
	stamp    func(member.ID) int64 // see TableConfig
	mayWrite func(member.ID) bool
	ticketOf func(member.ID) member.ID
	cutOffs  map[member.ID]cutOff
	excused  map[member.ID]time.Time // tickets, and since when
	sessions map[Client]*session
	inodes   map[pkb.ID]*entry
	waiting  map[pkb.ID]bool               // the inodes that have requests
	broken   *lru.Cache[pkb.ID, time.Time] // LockIDs, and when a grant first said so
	tokens   uint64
	unheard  int // clients from before the restart that may still trust it
	unsent   int // those, and the ones that are still sending what they changed under their leases
	actions  actions
}

// actions is what the driver of a tableState has to do.
type actions struct {
	vanished []*session // report them, before any request is answered
	finished []*request // answer them
	recalls  []*recall  // send each, and report its answer
	started  []*session // call tick for each, from RenewEvery on
	ended    []Client   // take them off the disk
	cutOffs  []cutOff   // report them
}

type session struct {
	client  Client
	ticket  member.ID // of a guest
	token   uint64
	expires time.Time
	stamp   int64
	held    map[pkb.ID]*grant
	writing int // its exclusive leases on inodes
	locks   Locks
	// unreachable is set while recalls fail. The session is then not renewed, so that it runs out.
	unreachable bool
	toDrain     []pkb.ID    // see drain
	draining    bool        // a recall for that is under way
	durable     atomic.Bool // the driver's: the client is on the disk
}

// cutOff is a member's latest cut-off.
type cutOff struct {
	member  member.ID
	earlier int // how many came before it
	until   time.Time
}

// entry is one inode's leases, and the requests that wait for them.
type entry struct {
	grants []*grant
	claims []*request // by turn
	writes []*request
}

type grant struct {
	id        pkb.ID
	session   *session
	mode      Mode
	seq       uint64
	recalling bool      // for a claim
	sending   time.Time // when its holder last said that its changes are getting through
}

// request is a claim, or a write that waits until no other client can cache the inode without it.
type request struct {
	id     pkb.ID
	client Client
	since  time.Time
	Claim
	// For a write: its vector, the grants whose holders don't know of it, and those of them that are being told.
	written         pkb.Vector
	untold, telling []*grant
	// delayers is the non-writers that it has waited for all along.
	delayers []member.ID

	finished bool
	session  *session // that has the lease
	reply    *Grant
	err      error
	done     chan struct{} // the driver's
}

// conflictsWith reports whether another client's lease or claim of a mode excludes r.
func (r *request) conflictsWith(c Client, mode Mode) bool {
	return c != r.client && max(mode, r.Mode) == Exclusive
}

func (r *request) blockedBy(g *grant) bool { return r.conflictsWith(g.session.client, g.mode) }

func (r *request) blockedByWriter(g *grant) bool { return g.mode == Exclusive && r.blockedBy(g) }

// recall is a message to a holder, with what it is for.
type recall struct {
	Recall
	grant *grant
	write *request
	drain bool
	// bundled are the recalls that Also stands for.
	bundled []*recall
}

// bundleRecalls puts the recalls for one holder and one turn into one message.
func (a *actions) bundleRecalls() {
	var messages []*recall
	for _, r := range a.recalls {
		i := slices.IndexFunc(messages, func(m *recall) bool {
			return m.grant.session == r.grant.session && m.Turn == r.Turn && len(m.Also) < maxBundled
		})
		if i < 0 || r.Turn.Ticket != lastTicket {
			messages = append(messages, r)
			continue
		}
		m := messages[i]
		m.Also, m.bundled = append(m.Also, Release{ID: r.ID, Seq: r.Seq, To: r.To}), append(m.bundled, r)
	}
	a.recalls = messages
}

func newTableState(run uint64, formerClients int, stamp func(member.ID) int64, mayWrite func(member.ID) bool, ticketOf func(member.ID) member.ID) *tableState {
	return &tableState{
		stamp: stamp, tokens: run << tokenBits, unheard: formerClients, unsent: formerClients, broken: lru.New[pkb.ID, time.Time](brokenBytes),
		sessions: map[Client]*session{}, inodes: map[pkb.ID]*entry{}, waiting: map[pkb.ID]bool{},
		mayWrite: mayWrite, ticketOf: ticketOf, cutOffs: map[member.ID]cutOff{}, excused: map[member.ID]time.Time{},
	}
}

func (t *tableState) takeActions() (a actions) {
	a, t.actions = t.actions, actions{}
	return a
}

func (t *tableState) entry(id pkb.ID) *entry {
	e := t.inodes[id]
	if e == nil {
		e = new(entry)
		t.inodes[id] = e
	}
	return e
}

// extend returns a client's session, which it starts or extends unless the client is unreachable.
func (t *tableState) extend(c Client, now time.Time) *session {
	s := t.sessions[c]
	if s == nil {
		t.tokens++
		s = &session{client: c, ticket: t.ticketOf(c.Node), token: t.tokens, held: map[pkb.ID]*grant{}}
		t.sessions[c], t.actions.started = s, append(t.actions.started, s)
	}
	if !s.unreachable {
		s.expires, s.stamp = now.Add(Term), t.stamp(c.Node)
	}
	return s
}

// setMode changes a grant's mode, and keeps its session's count of exclusive leases.
func (g *grant) setMode(mode Mode) {
	switch {
	case isLockID(g.id) || g.mode == mode:
	case mode == Exclusive:
		g.session.writing++
	case g.mode == Exclusive:
		g.session.writing--
	}
	g.mode = mode
}

// lower takes a session's grant down to a mode, unless it has been claimed again since seq.
func (t *tableState) lower(s *session, id pkb.ID, seq uint64, to Mode) {
	g := s.held[id]
	if g == nil || g.seq > seq {
		return
	}
	if g.setMode(min(g.mode, to)); g.mode == None {
		delete(s.held, id)
		t.inodes[id].grants = slices.DeleteFunc(t.inodes[id].grants, func(o *grant) bool { return o == g })
	}
}

func (t *tableState) finish(r *request, err error) {
	r.finished, r.err, t.actions.finished = true, err, append(t.actions.finished, r)
}

func (t *tableState) send(r *recall) {
	r.Run, r.ID, r.Seq = r.grant.session.client.Run, r.grant.id, r.grant.seq
	t.actions.recalls = append(t.actions.recalls, r)
}

func (s *session) noteLocks(locks *Locks) {
	if locks != nil && locks.Seq > s.locks.Seq && len(locks.List) <= 2*MaxLocks {
		s.locks = Locks{Run: s.client.Run, Seq: locks.Seq, List: locks.List}
	}
}

// othersLocks returns the locks of all but one session under a LockID.
func (t *tableState) othersLocks(id pkb.ID, but *session) (out []Locks) {
	for _, s := range t.sessions {
		if s != but && s.locks.Seq > 0 {
			out = append(out, s.locks.on(id))
		}
	}
	slices.SortFunc(out, func(a, b Locks) int { return cmp.Compare(a.Run, b.Run) })
	return out
}

// wasBroken goes on saying so for a moment, as the first claim that hears it may have to start again.
func (t *tableState) wasBroken(id pkb.ID, now time.Time) bool {
	told, broken := t.broken.Get(id)
	if broken && told.IsZero() {
		t.broken.Put(id, now, 0)
	} else if broken && now.Sub(told) > MaxWait {
		t.broken.Remove(id)
		return false
	}
	return broken
}
