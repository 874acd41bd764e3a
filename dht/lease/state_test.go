package lease

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/member"
)

func clientOf(name byte) Client { return Client{Node: member.ID{name}, Run: uint64(name)} }

// The members from q on are readers.
func isWriter(id member.ID) bool { return id[0] < 'q' }

// Those from u on are guests of the ticket z.
func ticketOf(id member.ID) (ticket member.ID) {
	if id[0] >= 'u' {
		ticket[0] = 'z'
	}
	return ticket
}

// script drives a tableState for one inode, and describes its actions in words.
type script struct {
	*tableState
	now      time.Time
	seq      uint64
	pending  []*recall
	requests []*request
}

// do takes a line such as "a claims 2", and returns what came of it.
func (s *script) do(line string) string {
	var who, verb string
	var n uint64
	_, _ = fmt.Sscan(line, &who, &verb, &n) // the number is optional
	c, id := clientOf(who[0]), pkb.ID{1}
	s.seq++
	r := &request{id: id, client: c, Claim: Claim{Turn: Turn{Ticket: s.seq, Run: c.Run}, Mode: Mode(n), Seq: s.seq}}
	answers := map[string]*Answer{
		"yields": {Verdict: Yielded}, "stalls": {}, "sends": {Sending: true}, "knows": {Verdict: Current}, "restarted": {Verdict: Gone}, "fails": nil,
	}
	switch verb {
	case "claims":
		s.claim(r, s.now)
	case "claimsEarly":
		r.Turn.Ticket = 0
		s.claim(r, s.now)
	case "tries":
		r.Turn.Ticket = lastTicket
		s.tryClaim(r, s.now)
	case "writes":
		r.written = pkb.Vector{{N: 1}}
		s.written(r, s.now)
	case "givesUp":
		s.giveUp(s.requests[slices.IndexFunc(s.requests, func(r *request) bool { return r.client == c && r.Seq > 0 && !r.finished })], s.now)
	case "renews":
		if s.renew(c, new(Renewal), s.now) == 0 {
			return "no session"
		}
	case "releases":
		s.renew(c, &Renewal{Releases: []Release{{ID: id, Seq: n}}}, s.now)
	case "silent", "alive": // for n seconds
		alive := s.now
		if s.now = s.now.Add(time.Duration(n) * time.Second); verb == "alive" {
			alive = s.now
		}
		s.tick(s.sessions[c], alive, s.now)
	case "waits":
		s.now = s.now.Add(time.Duration(n) * time.Second)
	case "locks":
		s.renew(c, &Renewal{Locks: &Locks{Seq: s.seq, List: []Lock{{Mode: Mode(n)}}}}, s.now)
	case "wants":
		s.renew(c, &Renewal{Overdue: []Lock{{Mode: Mode(n)}}}, s.now)
	case "heard":
		s.formerClientHeard(s.now)
	case "forgotten":
		s.formerClientGone(c, s.now)
	default:
		i := slices.IndexFunc(s.pending, func(r *recall) bool { return r.grant.session.client == c })
		recalled := s.pending[i]
		s.pending = slices.Delete(s.pending, i, i+1)
		s.answered(recalled, answers[verb], s.now)
	}
	if strings.HasPrefix(verb, "claims") || verb == "writes" {
		s.requests = append(s.requests, r)
	}
	return s.describe(s.takeActions())
}

func (s *script) describe(a actions) string {
	var words []string
	say := func(c Client, format string, args ...any) {
		words = append(words, string(c.Node[:1])+" "+fmt.Sprintf(format, args...))
	}
	for _, session := range a.vanished {
		say(session.client, "vanished")
	}
	for _, c := range a.ended {
		say(c, "ended")
	}
	for _, c := range a.cutOffs {
		say(Client{Node: c.member}, "cut off for %v", cutOffFor[c.earlier])
	}
	for _, r := range a.finished {
		switch {
		case r.reply != nil && r.reply.Refused:
			say(r.client, "refused")
		case errors.Is(r.err, ErrSending):
			say(r.client, "waits on")
		case r.err != nil:
			say(r.client, "busy")
		default:
			say(r.client, "ok")
		}
	}
	for _, r := range a.recalls {
		if s.pending = append(s.pending, r); r.write != nil {
			say(r.grant.session.client, "told")
		} else {
			say(r.grant.session.client, "recalled to %d", r.To)
		}
	}
	return strings.Join(words, ", ")
}

// Modes are 0 for none, 1 for shared and 2 for exclusive.
func TestTheTablesRules(t *testing.T) {
	for name, story := range map[string][]string{
		"shared leases go together":       {"a claims 1: a ok", "b claims 1: b ok", "c claims 0: c ok"},
		"a reader recalls a writer":       {"a claims 2: a ok", "b claims 1: a recalled to 1", "a stalls: a recalled to 1", "a yields: b ok"},
		"a writer recalls all readers":    {"a claims 1: a ok", "b claims 1: b ok", "c claims 2: a recalled to 0, b recalled to 0", "a yields: ", "b yields: c ok"},
		"a holder upgrades":               {"a claims 1: a ok", "a claims 2: a ok", "b claims 0: a recalled to 1"},
		"the earlier turn goes first":     {"a claims 2: a ok", "b claims 2: a recalled to 0", "c claimsEarly 2: ", "a yields: c ok, c recalled to 0"},
		"a reader doesn't pass a writer":  {"a claims 1: a ok", "b claims 2: a recalled to 0", "c claims 1: ", "d claims 0: d ok", "b givesUp: b busy, c ok"},
		"a later claim replaces its own":  {"a claims 2: a ok", "b claims 1: a recalled to 1", "b claims 2: b busy"},
		"an old answer keeps a new grant": {"a claims 2: a ok", "b claims 1: a recalled to 1", "a claimsEarly 2: a ok", "a yields: a recalled to 1"},
		"an old release keeps it too":     {"a claims 2: a ok", "a claims 2: a ok", "a releases 1: ", "b tries 1: b busy", "a releases 2: ", "b tries 1: b ok"},
		"a try recalls no writer":         {"a claims 2: a ok", "b tries 1: b busy", "b tries 0: b busy", "b tries 2: b busy"},
		"a try gives way to a writer":     {"a claims 1: a ok", "b tries 2: a recalled to 0", "c claims 2: ", "a yields: c ok, b busy"},
		"a try recalls readers":           {"a claims 1: a ok", "b tries 2: a recalled to 0", "c tries 1: c busy", "a yields: b ok"},
		"a holder that is sending":        {"a claims 2: a ok", "b claims 1: a recalled to 1", "a sends: a recalled to 1", "b givesUp: b waits on"},
		"a write waits for the others":    {"a claims 1: a ok", "b claims 1: b ok", "a writes: b told", "b stalls: b told", "b knows: a ok", "c claims 2: a recalled to 0, b recalled to 0"},
		"a holder that has restarted":     {"a claims 2: a ok", "b claims 2: a recalled to 0", "a restarted: a ended, b ok"},
		"renewals keep a session":         {"a claims 1: a ok", "a silent 5: ", "a renews: ", "a silent 5: ", "a silent 1: a ended", "a renews: no session"},
		"an unreachable holder runs out": {
			"a claims 2: a ok", "b writes: a told", "a fails: ", "a renews: no session", "a claims 1: ", "a givesUp: a busy",
			"a silent 6: a vanished, a ended, b ok",
		},
		"an overdue writer is drained": {
			"a claims 2: a ok", "a alive 6: a recalled to 1", "a alive 9: ", "a stalls: a recalled to 1", "a fails: ", "a alive 1: a recalled to 1",
			"a yields: ", "a alive 1: a ended",
		},
		"a reader that stalls is cut off, and for longer the next time": {
			"r claims 1: r ok", "a claims 2: r recalled to 0", "r sends: r recalled to 0", "a waits 2: ", "a givesUp: r cut off for 15s, a busy",
			"r renews: no session", "r claimsEarly 1: r refused", "r tries 1: r busy", "r claims 0: r ok", "a claims 2: ", "r silent 4: r ended, a ok",
			"a releases 99: ", "r waits 11: ", "r claims 1: r ok", "a writes: r told", "a waits 2: ", "a givesUp: r cut off for 2m0s, a busy",
		},
		"a writer that stalls isn't": {"b claims 1: b ok", "a claims 2: b recalled to 0", "a waits 2: ", "a givesUp: a busy", "b renews: "},
		"nor is a reader that has complied": {
			"r claims 1: r ok", "b claims 1: b ok", "a claims 2: r recalled to 0, b recalled to 0", "r yields: ", "r claimsEarly 1: r ok, r recalled to 0",
			"a waits 2: ", "a givesUp: a busy",
		},
		"a reader's lock yields to a writer only": {
			"r claims 1: r ok", "q claims 1: q ok", "a claims 1: a ok", "b claims 1: b ok", "r locks 1: ", "b locks 1: ",
			"q wants 2: ", "a wants 1: ", "a wants 2: r cut off for 15s",
		},
		"guests that pass a lease on have their ticket cut off": {
			"u claims 1: u ok", "a claims 2: u recalled to 0", "v claimsEarly 1: v ok, v recalled to 0", "u yields: ", "a waits 2: ", "a givesUp: a busy",
			"a waits 4: ", "a claims 2: ", "w claimsEarly 1: w ok, w recalled to 0", "v yields: ", "a waits 2: ", "a givesUp: z cut off for 15s, a busy",
			"x claims 1: x refused", "w renews: no session", "r claims 1: r ok",
		},
		"so do those that pass a lock on": {
			"u claims 1: u ok", "a claims 1: a ok", "u locks 1: ", "a wants 2: u cut off for 15s",
			"v claims 1: v ok", "v locks 1: ", "a waits 6: ", "a wants 2: v cut off for 15s, z cut off for 15s",
		},
		"guests that stall together, or seldom, leave the others alone": {
			"u claims 1: u ok", "a claims 2: u recalled to 0", "a waits 2: ", "a givesUp: u cut off for 15s, a busy",
			"v claims 1: v ok", "a claims 2: v recalled to 0", "a waits 2: ", "a givesUp: v cut off for 15s, a busy",
			"a waits 4: ", "a claims 2: ", "a waits 2: ", "a givesUp: a busy", "u silent 120: u ended", "v silent 0: v ended",
			"w claims 1: w ok", "a claims 2: w recalled to 0", "a waits 2: ", "a givesUp: w cut off for 15s, a busy", "x claims 1: x ok",
		},
		"restart: nothing until all are gone": {
			"a claims 1: ", "b writes: ", "c tries 1: c busy", "x heard: ", "x forgotten: x ended",
			"y heard: b ok", "c tries 1: c busy", "y forgotten: y ended, a ok",
		},
	} {
		t.Run(name, func(t *testing.T) {
			former := 0
			if strings.HasPrefix(name, "restart") {
				former = 2
			}
			s := &script{tableState: newTableState(1, former, func(member.ID) int64 { return 0 }, isWriter, ticketOf), now: time.Unix(1e9, 0)}
			for _, step := range story {
				event, want, _ := strings.Cut(step, ": ")
				if got := s.do(event); got != want {
					t.Fatalf("after %q: got %q, want %q", event, got, want)
				}
			}
		})
	}
}

// belief is a lease as its holder has it.
type belief struct {
	mode    Mode
	seq     uint64
	session *session
}

type leaseKey struct {
	client Client
	id     pkb.ID
}

// crowd is clients that do random things to a tableState.
type crowd struct {
	*testing.T
	*tableState
	now      time.Time
	seq      uint64
	beliefs  map[leaseKey]belief
	trusted  map[*session]time.Time // until
	requests []*request
	recalls  []*recall
	stale    map[*request][]*grant // those that a write found, and that haven't answered
	answers  int
}

func (c *crowd) giveBack(k leaseKey, seq uint64, to Mode) {
	if b := c.beliefs[k]; b.seq <= seq {
		b.mode = min(b.mode, to)
		c.beliefs[k] = b
	}
}

func (c *crowd) step(random *rand.Rand) {
	c.seq++
	k := leaseKey{clientOf(byte('a' + random.IntN(4))), pkb.ID{byte(random.IntN(3))}}
	r := &request{id: k.id, client: k.client, Claim: Claim{Turn{Ticket: random.Uint64N(9), Run: k.client.Run}, Mode(random.IntN(3)), c.seq}}
	switch event := random.IntN(14); {
	case event < 3:
		c.requests = append(c.requests, r)
		c.claim(r, c.now)
	case event == 3:
		c.requests = append(c.requests, r)
		c.tryClaim(r, c.now)
	case event == 4:
		c.requests, c.stale[r] = append(c.requests, r), slices.Clone(c.entry(k.id).grants)
		c.written(r, c.now)
	case event == 5 && len(c.requests) > 0:
		c.giveUp(c.requests[random.IntN(len(c.requests))], c.now)
	case event == 6:
		release := Release{ID: k.id, Seq: c.beliefs[k].seq - random.Uint64N(2), To: Mode(random.IntN(2))}
		c.giveBack(k, release.Seq, release.To)
		if c.renew(k.client, &Renewal{Releases: []Release{release}}, c.now) != 0 {
			c.trusted[c.sessions[k.client]] = c.now.Add(Term)
		}
	case event == 7:
		c.now = c.now.Add(time.Duration(random.IntN(2000)) * time.Millisecond)
		if s := c.sessions[k.client]; s != nil {
			c.tick(s, c.now.Add(-time.Duration(random.IntN(12))*time.Second), c.now)
		}
	case len(c.recalls) > 0:
		i := random.IntN(len(c.recalls))
		c.answer(c.recalls[i], []*Answer{nil, {}, {Verdict: Yielded}, {Verdict: Yielded}, {Verdict: Yielded}, {Verdict: Current}}[random.IntN(6)])
	}
}

func (c *crowd) answer(r *recall, a *Answer) {
	c.recalls = slices.DeleteFunc(c.recalls, func(o *recall) bool { return o == r })
	if k := (leaseKey{r.grant.session.client, r.ID}); a != nil && a.Verdict == Yielded {
		c.giveBack(k, r.Seq, r.To)
	}
	if r.write != nil && a != nil && a.Verdict != Later {
		c.stale[r.write] = slices.DeleteFunc(c.stale[r.write], func(g *grant) bool { return g == r.grant })
	}
	c.answered(r, a, c.now)
}

func (c *crowd) act() {
	a := c.takeActions()
	c.recalls = append(c.recalls, a.recalls...)
	for _, r := range a.finished {
		i := slices.Index(c.requests, r)
		if i < 0 {
			c.Fatal("a request was answered twice")
		}
		c.requests = slices.Delete(c.requests, i, i+1)
		if k := (leaseKey{r.client, r.id}); r.session != nil {
			c.beliefs[k], c.trusted[r.session] = belief{r.Mode, r.Seq, r.session}, c.now.Add(Term)
			c.answers++
		}
		if r.err == nil && slices.ContainsFunc(c.stale[r], func(g *grant) bool { return g.mode != None && g.session.client != r.client }) {
			c.Fatal("a write returned while a holder didn't know of it")
		}
	}
}

func (c *crowd) check() {
	trusts := func(b belief) bool { return b.mode != None && c.now.Before(c.trusted[b.session]) }
	for k, b := range c.beliefs {
		if !trusts(b) {
			continue
		}
		if g := b.session.held[k.id]; g == nil || g.mode < b.mode {
			c.Fatalf("the table has forgotten a lease of mode %d that its holder trusts", b.mode)
		}
		for other, theirs := range c.beliefs {
			if other.id == k.id && other != k && b.mode == Exclusive && trusts(theirs) {
				c.Fatalf("an exclusive lease is held beside one of mode %d", theirs.mode)
			}
		}
	}
	for _, e := range c.inodes {
		for i, r := range e.claims {
			if c.mayGrant(r, e, e.claims[:i]) {
				c.Fatal("a claim waits for nothing")
			}
			for _, g := range e.grants {
				if r.blockedBy(g) && !g.session.unreachable && !slices.ContainsFunc(c.recalls, func(o *recall) bool { return o.grant == g }) {
					c.Fatal("a claim waits for a lease that nobody recalls")
				}
			}
		}
	}
}

func TestTheTableNeverGrantsConflictingLeasesAndComesToRest(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			c := &crowd{
				T: t, tableState: newTableState(1, 0, func(member.ID) int64 { return 0 }, isWriter, ticketOf), now: time.Unix(1e9, 0),
				beliefs: map[leaseKey]belief{}, trusted: map[*session]time.Time{}, stale: map[*request][]*grant{},
			}
			for random, steps := rand.New(rand.NewPCG(seed, 0)), 0; steps < 500; steps++ {
				c.step(random)
				c.act()
				c.check()
			}
			for len(c.sessions) > 0 {
				c.now = c.now.Add(Term)
				for _, s := range c.sessions {
					c.tick(s, time.Time{}, c.now)
				}
				c.act()
			}
			if c.answers == 0 || len(c.requests)+len(c.inodes)+len(c.waiting) > 0 {
				t.Errorf("after %d grants, %d requests and %d inodes are left", c.answers, len(c.requests), len(c.inodes))
			}
		})
	}
}
