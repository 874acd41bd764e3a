package member

import (
	"crypto/ed25519"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/errs"
)

// MaxTickets is how many guest tickets may be valid at a time.
const MaxTickets = 256

// Why a guest isn't admitted.
var (
	ErrUnknownTicket = errs.New(errs.Denied, "the members that answered don't know this guest ticket: it is for another volume, or they were offline when it was made")
	ErrTicketExpired = errs.New(errs.Denied, "the guest ticket has expired: get a new one with `p2pfs invite --guest` on an admin's machine")
	ErrTicketRevoked = errs.New(errs.Denied, "the guest ticket has been revoked: get a new one with `p2pfs invite --guest` on an admin's machine")
	ErrTooManyGuests = errs.New(errs.Busy, "the members are serving %d guests, which is their limit: try again when some have ended", MaxGuests)
)

// Guests is a roster's guest tickets, and the guests that use them.
//
// A ticket is a key with a certificate. It signs what its guests write, and the volume's keys are sealed to it.
// Each guest connects with a key of its own, for which it has a Pass. No record names a guest.
type Guests struct{ roster *Roster }

// Guests returns the roster's guest tickets and guests.
func (r *Roster) Guests() Guests { return Guests{r} }

// Tickets returns those that haven't been revoked, sorted by ID. Some may have expired. The caller must not change the result.
func (g Guests) Tickets() []Member {
	_, _, tickets := g.roster.lists()
	return tickets
}

// Everyone returns all that have or had a certificate: members, former members and guest tickets.
func Everyone(r *Roster) []Member {
	members, former, tickets := r.lists()
	return slices.Concat(members, former, tickets)
}

// Certify makes a key a guest ticket, and seals to it the keys that its role may hold.
func (g Guests) Certify(admin, ticket Identity, name string, role Role, expires time.Time) error {
	r := g.roster
	if err := r.checkAdmin(admin, "invite guests"); err != nil {
		return err
	}
	c := cert{Role: role, Box: ticket.Box(), Expires: expires.Unix(), Guest: name}
	switch {
	case name == "" || !c.valid():
		return errs.New(errs.Invalid, "a guest ticket is for a reader or a writer, expires, and has a name of 1 to %d bytes", MaxName)
	case r.Settings().Routed:
		return errs.New(errs.Unsupported, "a routed volume takes no guests, as it has no true majorities: invite a member with --store-size 0")
	case len(g.Tickets()) >= MaxTickets:
		return errs.New(errs.NoSpace, "the volume has %d guest tickets, which is its limit: revoke some of those that `p2pfs invite --list` shows", MaxTickets)
	case slices.ContainsFunc(slices.Concat(r.Members(), g.Tickets()), func(m Member) bool { return strings.EqualFold(m.Name, name) }):
		return errs.New(errs.Exist, "a member or a guest ticket is named %q already: choose another --name", name)
	}
	keys, err := grantAll(r, admin, Member{ID: ticket.ID(), Role: role, box: c.Box})
	if err != nil {
		return err
	}
	return r.Import(append(keys, sign(r.volume, admin, kindCert, ticket.ID(), 1, c)))
}

// NewPass makes a key a guest of a ticket.
func NewPass(volume ID, ticket Identity, guest ID) Pass {
	return Pass{ticket.ID(), ed25519.Sign(ticket.Key, passMessage(volume, guest))}
}

// Enter makes this node, whose key is self, a guest of a ticket.
func (g Guests) Enter(ticket Identity, self ID) {
	v := &g.roster.visitors
	v.mu.Lock()
	defer v.mu.Unlock()
	v.own, v.byID[self] = new(NewPass(g.roster.volume, ticket, self)), visitor{ticket: ticket.ID()}
}

// OwnPass returns this node's pass, or nil if it is a member.
func (g Guests) OwnPass() *Pass {
	v := &g.roster.visitors
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.own
}

// Check says why a ticket lets nobody in now.
func (g Guests) Check(ticket ID) error {
	r := g.roster
	r.mu.RLock()
	defer r.mu.RUnlock()
	switch m := r.members[ticket]; {
	case !m.Guest():
		return ErrUnknownTicket
	case r.clock().After(m.Expires):
		return ErrTicketExpired
	case m.Removed:
		return ErrTicketRevoked
	}
	return nil
}

// Admit lets in the peer id as a guest. Lookup then finds it, with its ticket's role, expiry and removal.
func (g Guests) Admit(id ID, pass Pass) error {
	r := g.roster
	if m, known := r.Lookup(id); known && (m.Ticket != pass.Ticket || !m.IsRun()) || !pass.verify(r.volume, id) {
		return ErrUnknownTicket
	}
	if err := g.Check(pass.Ticket); err != nil {
		return err
	}
	if !r.visitors.add(id, pass.Ticket) {
		return ErrTooManyGuests
	}
	return nil
}

// Heard notes a request from a guest.
func (g Guests) Heard(id ID) { g.roster.visitors.note(id, false) }

// Gone frees the place of a guest whose last connection has ended. It does nothing for any other ID.
func (g Guests) Gone(id ID) { g.roster.visitors.note(id, true) }

// Prune forgets the guests that have been silent for some minutes. One that returns shows its pass again.
func (g Guests) Prune() { g.roster.visitors.prune() }

// Count returns how many guests of a ticket are connected to this node.
func (g Guests) Count(ticket ID) (count int) {
	v := &g.roster.visitors
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, it := range v.byID {
		if it.ticket == ticket && !it.gone {
			count++
		}
	}
	return count
}
