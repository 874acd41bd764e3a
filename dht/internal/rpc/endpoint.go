package rpc

import (
	"cmp"
	"context"
	"slices"
	"time"

	"p2pfs/dht/internal/local"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/wire"
)

// Link moves frames to other members. Package peers implements it.
type Link interface {
	// Exchange sends a request, and returns its reply.
	Exchange(ctx context.Context, to member.ID, op Op, request []byte, bulk bool) ([]byte, error)
	// Congested reports whether a request that began at a time has had to share the link with a large message.
	Congested(with member.ID, since time.Time) bool
}

// Endpoint makes and serves one node's requests. It is safe for concurrent use once the routes are registered.
type Endpoint struct {
	Env  *local.Env
	View *local.View
	Link Link
	// Clock is the one that leases run by.
	Clock func() lease.Instant
	// Admit holds back or refuses a request of a Counted method.
	Admit func(ctx context.Context, listing bool) error
	// Meter, if set, is told how long each request to or from another member took.
	Meter func(op string, answering bool, took time.Duration)

	routes [opCount]Route
	limits limits
}

// Caller is who made a request, and under which view.
type Caller struct {
	member.Member
	Table      uint64
	Membership member.MembershipDigest // if the request carries versions
}

// Route is a method with its handler.
type Route struct {
	op    Op
	typed any // func(context.Context, *Endpoint, Caller, *Request) (*Reply, error)
	bytes func(ctx context.Context, e *Endpoint, from Caller, body []byte) (any, error)
}

// Route returns the route on which serve gets those requests that pass the method's checks.
func (m Method[Request, Reply]) Route(serve func(context.Context, Caller, *Request) (*Reply, error)) Route {
	checked := func(ctx context.Context, e *Endpoint, from Caller, request *Request) (*Reply, error) {
		if m.Placed && from.Table != e.View.Table().Number {
			return nil, local.ErrTableChanged
		}
		if m.carriesVersions(request) {
			if membership, err := e.View.Membership(ctx); err != nil || membership != from.Membership {
				return nil, cmp.Or(err, local.ErrMembersChanged)
			}
		}
		if m.Counted {
			if err := e.Admit(ctx, m.Listing); err != nil {
				return nil, err
			}
		}
		if m.Foreground {
			e.Env.Used.Note()
		}
		return serve(ctx, from, request)
	}
	return Route{m.Op, checked, func(ctx context.Context, e *Endpoint, from Caller, body []byte) (any, error) {
		request := new(Request)
		if err := wire.Decode(body, request); err != nil {
			return nil, err
		}
		return checked(ctx, e, from, request)
	}}
}

// Register adds routes, before any request is made or served.
func (e *Endpoint) Register(routes ...[]Route) {
	for _, r := range slices.Concat(routes...) {
		e.routes[r.op] = r
	}
}

// Serve is the node's transport.Handler.
func (e *Endpoint) Serve(ctx context.Context, from member.ID, request []byte) []byte {
	e.Env.Received.Add(int64(len(request)))
	body, err := e.dispatch(ctx, from, request)
	reply := frameReply(e.View.Table().Number, body, err)
	if b, ok := body.(recycling); ok && err == nil {
		b.Recycle()
	}
	e.Env.Sent.Add(int64(len(reply)))
	return reply
}

func (e *Endpoint) dispatch(ctx context.Context, from member.ID, request []byte) (any, error) {
	m, known := e.Env.Roster.Lookup(from)
	if !known || m.Expired(e.Env.Now()) {
		return nil, errs.New(errs.Denied, "%s is not a member", from)
	}
	code, table, body, err := unframe(request)
	if err != nil {
		return nil, err
	}
	var membership member.MembershipDigest
	if end := len(body) - len(membership); code&withMembership != 0 && end >= 0 {
		code, body, membership = code&^withMembership, body[:end], member.MembershipDigest(body[end:])
	}
	switch {
	case Op(code) >= opCount || e.routes[code].bytes == nil:
		return nil, errs.New(errs.Unsupported, "unknown request %d: upgrade p2pfs", code)
	case m.Guest() && !guestOps[code]:
		return nil, errs.New(errs.Denied, "only members may ask that, and no guest")
	case e.Env.Work.Context().Err() != nil:
		return nil, errs.New(errs.Unreachable, "the node is stopping")
	case e.Env.Paused.Load():
		return nil, errs.New(errs.Unreachable, "the node is paused")
	}
	if m.Guest() {
		e.Env.Roster.Guests().Heard(from)
	}
	if !e.Env.MayWrite(from) {
		leave, err := e.limits.enter(ctx, from, Op(code), len(body))
		if err != nil {
			return nil, err
		}
		defer leave()
	}
	defer e.measure(Op(code), true, time.Now())
	return e.routes[code].bytes(ctx, e, Caller{m, table, membership}, body)
}

func (e *Endpoint) measure(op Op, answering bool, began time.Time) {
	if e.Meter != nil {
		e.Meter(cmp.Or(opLabels[op], "other"), answering, time.Since(began))
	}
}

// send makes a request once. One to this node goes straight to its handler.
func (m Method[Request, Reply]) send(ctx context.Context, e *Endpoint, to member.ID, table uint64, membership member.MembershipDigest, request *Request) (*Reply, error) {
	if to == e.Env.Self {
		self, _ := e.Env.Roster.Lookup(to)
		serve := e.routes[m.Op].typed.(func(context.Context, *Endpoint, Caller, *Request) (*Reply, error))
		return serve(ctx, e, Caller{self, table, membership}, request)
	}
	defer e.measure(m.Op, false, time.Now())
	if m.Foreground {
		e.Env.Used.Note()
	}
	data := m.Frame(table, request)
	if membership != (member.MembershipDigest{}) {
		data = append(data, membership[:]...)
		data[1] |= withMembership
	}
	answer, err := e.Link.Exchange(ctx, to, m.Op, data, m.Bulk)
	if err != nil {
		return nil, err
	}
	return m.Parse(answer)
}
