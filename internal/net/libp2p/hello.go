package libp2p

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/net/transport"
)

// Limits on a hello. A chain has a record for each admin between a member and the root key.
const (
	maxHello = 64 << 10 // bytes
	maxChain = 256
)

// hello is the first message on a connection, and its reply. The dialler goes
// first, and gets a chain back only if its own proves it a member.
type hello struct {
	Format  uint64   `cbor:"1,keyasint"`
	Chain   [][]byte `cbor:"2,keyasint,omitempty"`
	Storing bool     `cbor:"3,keyasint,omitempty"`
	// Removal comes with a refusal, if the dialler has been removed.
	Removal [][]byte `cbor:"4,keyasint,omitempty"`
	// Yours is the receiver's address, as the sender has it on this connection.
	Yours []byte `cbor:"5,keyasint,omitempty"`
	// Pass is set if the sender is a guest. Chain is then its ticket's.
	Pass *member.Pass `cbor:"6,keyasint,omitempty"`
}

func (h *Host) hello(s *session) hello {
	roster := h.cfg.Roster
	return hello{Format: block.Format, Chain: roster.Chain(h.conns.self), Storing: h.cfg.Storing, Yours: s.remote().Bytes(), Pass: roster.Guests().OwnPass()}
}

// greet says hello on a connection that we dialled.
func (h *Host) greet(ctx context.Context, s *session) {
	var theirs hello
	err := stack.Ask(ctx, s.conn, protoHello, h.hello(s), &theirs, maxHello)
	if err == nil && len(theirs.Chain) == 0 {
		_ = h.cfg.Roster.ImportUntrusted(theirs.Removal[:min(len(theirs.Removal), maxChain)]) // a refusal either way
		err = errs.New(errs.Denied, "%s doesn't take this node for a member of its volume", s.peer)
	}
	if err == nil {
		err = h.checkHello(s, theirs)
	}
	if err != nil {
		h.conns.end(s, err)
		return
	}
	if !s.relayed() && !s.punched {
		h.monitor.checkPublicAddr(s, netaddr.ParseOne(theirs.Yours))
		h.book.Dialled(s.peer, s.remote())
	}
	h.authenticate(s, theirs)
}

func (h *Host) serveHello(s *session, st network.Stream) {
	var theirs hello
	if err := stack.ReadMessage(st, maxHello, &theirs); err != nil {
		return
	}
	if err := h.checkHello(s, theirs); err != nil {
		h.cfg.Log.Debug("refused a hello", "from", s.peer, "err", err)
		refused := s.peer
		if errors.Is(err, member.ErrTicketRevoked) || errors.Is(err, member.ErrTicketExpired) {
			refused = theirs.Pass.Ticket
		}
		stack.Answer(st, hello{Format: block.Format, Removal: h.cfg.Roster.ProofOfRemoval(refused)})
		return
	}
	h.authenticate(s, theirs)
	if s.overTCP() {
		h.own.Observe(netaddr.ParseOne(theirs.Yours))
	}
	stack.Answer(st, h.hello(s))
}

// checkHello imports a peer's chain. A peer of another format passes if what this build can read
// of it suffices. It then gets no requests, but each side can tell its user why, and still relays for the other.
func (h *Host) checkHello(s *session, theirs hello) error {
	if theirs.Format == 0 || len(theirs.Chain) > maxChain {
		return errs.New(errs.Corrupt, "malformed hello from %s", s.peer)
	}
	err := h.cfg.Roster.ImportUntrusted(theirs.Chain)
	switch {
	case theirs.Pass != nil:
		return h.cfg.Roster.Guests().Admit(s.peer, *theirs.Pass)
	case h.conns.isGuest(s.peer): // it shows its pass on each connection, so that it is counted
	case h.conns.isMember(s.peer):
		return nil
	case theirs.Format > block.Format:
		return errs.New(errs.NewerFormat, "%s speaks format %d: upgrade p2pfs", s.peer, theirs.Format)
	case err != nil:
		return err
	}
	return notMember(s.peer)
}

// authenticate opens a connection for calls, and tells the parts that have a use for it.
func (h *Host) authenticate(s *session, theirs hello) {
	s.authenticating.Do(func() {
		s.storing = theirs.Storing && theirs.Pass == nil
		if theirs.Format < block.Format {
			s.release = transport.OlderRelease
		} else if theirs.Format > block.Format {
			s.release = transport.NewerRelease
		}
		h.router.add(s)
		close(s.authenticated)
		h.conns.link(s.peer).adopt(s)
		if s.inbound {
			h.monitor.checkOlder(s)
		}
		if s.relayed() {
			h.tasks.Go(func(ctx context.Context) { h.puncher.upgrade(ctx, s) })
		} else {
			h.relays.reserve(s)
			h.conns.eachAttempt(func(a *attempt) { a.tryRelay.Ring() }) // this may be the relay that they lack
		}
	})
}
