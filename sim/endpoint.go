package sim

import (
	"bytes"
	"context"
	"math/rand/v2"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/syncutil"
)

// address stands for one IPv4 address and port, so that contacts have their real size.
var address = [][]byte{make([]byte, 8)}

func newEndpoint(m *Machine, roster *member.Roster) *endpoint {
	e := &endpoint{machine: m, roster: roster, release: m.upgrades.Load(), handlers: syncutil.NewGroup(), met: map[*Machine]*endpoint{}, told: map[member.ID]bool{}}
	e.life, e.end = context.WithCancel(context.Background())
	return e
}

func (e *endpoint) close(unpowered bool) {
	e.unpowered.Store(unpowered)
	e.end()
	if e.machine.ticket != nil && !unpowered { // its peers see its connections close
		e.mu.Lock()
		defer e.mu.Unlock()
		for _, peer := range e.met {
			peer.roster.Guests().Gone(e.machine.ID)
		}
	}
}

// Serve implements transport.Network.
func (e *endpoint) Serve(h transport.Handler) { e.handler.Store(&h) }

// Meet implements transport.Network.
func (e *endpoint) Meet(contacts []transport.Contact) {
	if e.machine.world.cfg.LaidOut {
		return // the roster names everyone
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, c := range contacts {
		if e.machine.world.machine(c.ID) != nil {
			e.told[c.ID] = true
		}
	}
}

// Nearest implements transport.Network.
func (e *endpoint) Nearest(key [32]byte, n int) []transport.Contact {
	found := nearest(e.routingTable(), key, n)
	contacts := make([]transport.Contact, len(found))
	for i, m := range found {
		contacts[i] = transport.Contact{ID: m.ID, Addrs: address}
	}
	return contacts
}

func (e *endpoint) routingTable() []*Machine {
	e.mu.Lock()
	defer e.mu.Unlock()
	if w := e.machine.world; w.cfg.LaidOut && !e.filled {
		e.routes, e.filled = buckets(w.ring, e.machine, rand.New(w.cfg.stream(forBuckets, e.machine.Index, 0))), true
	}
	return e.routes
}

// find returns the machine of a member that this node has heard of, or nil.
func (e *endpoint) find(id member.ID) *Machine {
	_, known := e.roster.Lookup(id)
	e.mu.Lock()
	defer e.mu.Unlock()
	if !known && !e.told[id] || id == e.machine.ID {
		return nil
	}
	return e.machine.world.machine(id)
}

func (e *endpoint) connected(m *Machine) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.met[m] != nil && e.met[m].life.Err() == nil
}

// admit takes a peer's chain on first contact, and reports whether the peer is a member.
func (e *endpoint) admit(peer *endpoint) bool {
	m := peer.machine
	e.mu.Lock()
	before := e.met[m]
	e.mu.Unlock()
	if before != peer && e.roster != peer.roster {
		_ = e.roster.ImportUntrusted(peer.roster.Chain(m.ID)) // the look-up below decides
	}
	certified := m.ID
	if pass := peer.roster.Guests().OwnPass(); pass != nil {
		if certified = pass.Ticket; before != peer || !e.roster.MayConnect(m.ID) {
			_ = e.roster.Guests().Admit(m.ID, *pass) // likewise
		}
	}
	described, known := e.roster.Lookup(m.ID)
	if !known || described.Expired(e.machine.Now()) {
		if proof := e.roster.ProofOfRemoval(certified); proof != nil {
			_ = peer.roster.ImportUntrusted(proof) // a refusal either way
		}
		return false
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.met[m] == nil && described.StoreSize > 0 && !m.world.cfg.LaidOut {
		e.routes = append(e.routes, m)
	}
	e.met[m] = peer
	return true
}

// answer runs the handler, and returns false if the caller sees its stream break instead.
func (e *endpoint) answer(from *endpoint, request []byte) (reply []byte, ok bool) {
	handler := e.handler.Load()
	if handler == nil || !e.admit(from) {
		return nil, false
	}
	reply = (*handler)(e.life, from.machine.ID, bytes.Clone(request))
	return reply, e.life.Err() == nil && len(reply) <= transport.MaxMessage
}

var (
	errClosed  = errs.New(errs.Unreachable, "the network is closed")
	errRefused = errs.New(errs.Unreachable, "connection refused")
	errSilent  = errs.New(errs.Unreachable, "connection timed out")
)

// call is one request on its way there and back.
type call struct {
	from    *endpoint
	to      *Machine
	request []byte
	done    chan outcome // takes just one
}

type outcome struct {
	by    *endpoint
	reply []byte
	err   error
}

// Call implements transport.Network.
func (e *endpoint) Call(ctx context.Context, to member.ID, request []byte) ([]byte, error) {
	c := &call{from: e, to: e.find(to), request: request, done: make(chan outcome, 1)}
	switch {
	case len(request) > transport.MaxMessage:
		return nil, errs.New(errs.Invalid, "request of %d bytes passes the limit of %d", len(request), transport.MaxMessage)
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case e.life.Err() != nil:
		return nil, errClosed
	case c.to == nil:
		return nil, errs.New(errs.Denied, "%s is not a member", to)
	}
	c.send()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-e.life.Done():
		return nil, errClosed
	case o := <-c.done:
		if o.err == nil && !e.admit(o.by) {
			return nil, errs.New(errs.Denied, "%s is not a member", to)
		}
		return o.reply, o.err
	}
}

// Flow implements transport.Network.
func (e *endpoint) Flow(with member.ID) (out, in time.Time) {
	here, there := e.machine, e.find(with)
	if there == nil || !here.hasProcess() || !there.hasProcess() {
		return out, in
	}
	return here.world.flow(here.Index, there.Index), here.world.flow(there.Index, here.Index)
}

func (c *call) send() {
	w, from, to := c.to.world, c.from.machine.Index, c.to.Index
	m := &Message{From: from, To: to, Data: c.request}
	if w.cfg.DialTrips > 0 && !c.from.connected(c.to) {
		m.Delay = time.Duration(w.cfg.DialTrips) * (w.cfg.Topology.Link(from, to).Delay + w.cfg.Topology.Link(to, from).Delay)
	}
	w.intercept(m)
	w.send(&packet{Message: m, sender: c.from.life, lost: c.lose, arrive: func() bool { return c.arrive(m.Data) }})
}

func (c *call) lose() { c.done <- outcome{err: errSilent} }

// arrive hands the request to whatever runs on the machine now. It reports false if that has no power.
func (c *call) arrive(request []byte) bool {
	p, unpowered := c.to.current()
	if unpowered {
		return false
	}
	switch {
	case p != nil && p.net.release < c.from.release:
		c.reply(nil, nil, errs.New(errs.Unreachable, "%w", transport.OlderRelease))
	case p != nil && p.net.release > c.from.release:
		c.reply(nil, nil, errs.New(errs.Unreachable, "%w", transport.NewerRelease))
	case p == nil || !p.net.handlers.Go(func(context.Context) { c.serve(p.net, request) }):
		c.reply(nil, nil, errRefused)
	}
	return true
}

func (c *call) serve(by *endpoint, request []byte) {
	reply, ok := by.answer(c.from, request)
	switch {
	case ok:
		c.reply(by, reply, nil)
	case by.unpowered.Load():
		time.AfterFunc(silenceLimit, c.lose)
	default:
		c.reply(nil, nil, errRefused)
	}
}

// reply sends data back, or a refusal, which is the kernel's and so no hook sees it.
func (c *call) reply(by *endpoint, data []byte, refusal error) {
	m := &Message{From: c.to.Index, To: c.from.machine.Index, Reply: true, Data: data, Request: c.request}
	p := &packet{Message: m, lost: c.lose, arrive: func() bool {
		c.done <- outcome{by, m.Data, refusal}
		return true
	}}
	if refusal == nil {
		p.sender = by.life
		c.to.world.intercept(m)
	}
	c.to.world.send(p)
}
