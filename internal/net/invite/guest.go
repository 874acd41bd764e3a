package invite

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/addrbook"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

const (
	// secondOpinion is how long a guest that one member has refused waits for others to answer.
	secondOpinion = time.Second
	// A member that many guests dial at once breaks off some of their connections.
	visitTries, visitPause = 3, 200 * time.Millisecond
)

var errNoMember = errors.New("no member has answered")

// NewGuestTicket returns a ticket whose Key has yet to be certified. addrs are any members'.
func NewGuestTicket(volume, inviter member.ID, role member.Role, expires time.Time, addrs []ma.Multiaddr) Ticket {
	t := Ticket{Volume: volume, Inviter: inviter, Addrs: addrs, Guest: true, Role: role, Expires: time.Unix(expires.Unix(), 0)}
	_, _ = rand.Read(t.secret[:]) // documented never to fail
	return t
}

// Key returns the key of a guest ticket.
func (t Ticket) Key() member.Identity {
	var seed block.Secret
	copy(seed[:], t.secret[:])
	return member.FromSeed(seed.Derive("guest ticket", t.Volume[:]))
}

// Visit makes self a guest of a ticket. It fills an empty roster with the records of any member at
// the ticket's addresses. The records prove themselves, so the ticket needn't say who is there.
func Visit(ctx context.Context, self member.Identity, t Ticket, roster *member.Roster, st store.Store) error {
	h, err := stack.NewClient(self, stack.Anyone)
	if err != nil {
		return err
	}
	defer h.Close()
	roster.Guests().Enter(t.Key(), self.ID())
	for try := 1; ; try++ {
		if err = visitAny(ctx, h, t, roster, st); !errors.Is(err, errNoMember) {
			return err
		}
		if try == visitTries || syncutil.Sleep(ctx, visitPause) != nil {
			return joinError(ctx, "can't reach a member at "+t.Endpoints()+": check that p2pfs is running on one of those, "+
				"and that no firewall blocks the port; if they have all moved, get a new ticket")
		}
	}
}

// visitAny asks the members in the order in which they answer, until one admits this guest.
func visitAny(ctx context.Context, h *stack.Host, t Ticket, roster *member.Roster, st store.Store) error {
	type contact struct {
		id   member.ID
		addr ma.Multiaddr // nil if nobody is there
	}
	finding, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make(chan contact, len(t.Addrs))
	for _, addr := range t.Addrs {
		go func() {
			id, err := h.WhoIsAt(finding, addr)
			if err != nil {
				addr = nil
			}
			found <- contact{id, addr}
		}()
	}
	refusal, asked := errNoMember, map[member.ID]bool{}
	for range t.Addrs {
		c := <-found
		if c.addr == nil || asked[c.id] {
			continue
		}
		asked[c.id] = true
		switch err := askAsGuest(ctx, h, c.id, c.addr, roster); {
		case err == nil:
			key, value := addrbook.Record(c.id, c.addr) // the member may not know itself by this address
			return store.Put(st, key, value)
		case errors.Is(err, errNoMember):
		case errors.Is(refusal, errNoMember), errors.Is(refusal, member.ErrUnknownTicket):
			if refusal = err; !errors.Is(err, member.ErrUnknownTicket) {
				defer time.AfterFunc(secondOpinion, cancel).Stop()
			}
		}
	}
	return refusal
}

func askAsGuest(ctx context.Context, h *stack.Host, id member.ID, addr ma.Multiaddr, roster *member.Roster) error {
	conn, err := h.DialDirect(ctx, id.Peer(), addr)
	if err != nil {
		return errNoMember
	}
	pass := roster.Guests().OwnPass()
	var reply joinReply
	if stack.Ask(ctx, conn, stack.ProtoJoin, joinRequest{Format: block.Format, Pass: pass}, &reply, maxJoinReply) != nil {
		return errNoMember
	}
	if err := guestRefusals[reply.Verdict]; err != nil {
		return err
	}
	if reply.Verdict != accepted {
		return otherRelease("the member at "+netaddr.Endpoints(addr), reply.Format)
	}
	err = roster.Import(reply.Records)
	if m, _ := roster.Lookup(pass.Ticket); err == nil && (!m.Guest() || roster.Settings().Replicas == 0) {
		return errs.New(errs.Corrupt, "the answer of the member at %s is incomplete: try again", netaddr.Endpoints(addr))
	}
	return err
}
