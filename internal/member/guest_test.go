package member

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"p2pfs/block"
)

func certify(r *Roster, n byte, role Role) Identity {
	ticket := FromSeed(block.Secret{100, n})
	check(r.Guests().Certify(founder, ticket, string(rune('A'+n))+"-ci"+string(rune('0'+n/26)), role, time.Now().Add(time.Hour)))
	return ticket
}

func TestAPassLetsInOnlyItsOwnKey(t *testing.T) {
	inTime(t, func(t *testing.T, r *Roster, _ Identity) {
		ticket, before := certify(r, 0, Reader), r.Digest()
		pass := NewPass(r.Volume(), ticket, stranger.ID())
		for what, err := range map[string]error{
			"another key":       r.Guests().Admit(identity(10).ID(), pass),
			"a member's pass":   r.Guests().Admit(stranger.ID(), NewPass(r.Volume(), writer, stranger.ID())),
			"another volume's":  r.Guests().Admit(stranger.ID(), NewPass(ID{1}, ticket, stranger.ID())),
			"a member as guest": r.Guests().Admit(writer.ID(), NewPass(r.Volume(), ticket, writer.ID())),
		} {
			if !errors.Is(err, ErrUnknownTicket) {
				t.Errorf("%s gave %v", what, err)
			}
		}
		if r.MayConnect(stranger.ID()) || r.MayConnect(ticket.ID()) {
			t.Error("a key may connect without a pass")
		}
		check(r.Guests().Admit(stranger.ID(), pass))
		if m, _ := r.Lookup(stranger.ID()); !r.MayConnect(m.ID) || m.Role != Reader || r.Digest() != before || slices.ContainsFunc(r.Members(), Member.Guest) {
			t.Errorf("the guest is %+v, and the members are %+v", m, r.Members())
		}
		if current(r, ticket).Write != (block.Secret{}) {
			t.Error("a reader's ticket has the write key")
		}
		time.Sleep(time.Hour + time.Second)
		if err := r.Guests().Admit(stranger.ID(), pass); !errors.Is(err, ErrTicketExpired) || r.MayConnect(stranger.ID()) {
			t.Errorf("after its expiry the ticket gives %v", err)
		}
	})
}

func TestGuestsAreLimitedAndForgotten(t *testing.T) {
	inTime(t, func(t *testing.T, r *Roster, _ Identity) {
		ticket := certify(r, 0, Writer)
		admit := func(n int) error {
			return r.Guests().Admit(ID{1, byte(n)}, NewPass(r.Volume(), ticket, ID{1, byte(n)}))
		}
		for n := range MaxGuests {
			check(admit(n))
		}
		if err := admit(MaxGuests); !errors.Is(err, ErrTooManyGuests) {
			t.Errorf("one guest too many gave %v", err)
		}
		r.Guests().Gone(ID{1, 0})
		check(admit(MaxGuests))
		time.Sleep(guestMemory)
		r.Guests().Heard(ID{1, 1})
		time.Sleep(time.Second)
		if r.Guests().Prune(); len(r.visitors.byID) != 1 || !r.MayConnect(ID{1, 1}) {
			t.Errorf("%d guests are remembered, and not just the one that was heard", len(r.visitors.byID))
		}
	})
}

func TestAGuestTicketSignsNoRecord(t *testing.T) {
	r, _ := volume()
	ticket, before := certify(r, 0, Writer), r.Digest()
	for what, raw := range map[string][]byte{
		"profile":   sign(r.Volume(), ticket, kindProfile, ticket.ID(), 1, Profile{StoreSize: 1 << 30}),
		"removal":   sign(r.Volume(), ticket, kindRemoval, ticket.ID(), 1, removal{}),
		"share":     sign(r.Volume(), ticket, kindShare, writer.ID(), 1, share{Epoch: epochName{1}}),
		"promotion": sign(r.Volume(), founder, kindRole, ticket.ID(), 1, roleChange{From: Writer, To: Admin}),
		"as admin":  sign(r.Volume(), founder, kindCert, stranger.ID(), 1, cert{Role: Admin, Expires: 1, Guest: "x"}),
	} {
		if err := r.Import([][]byte{raw}); err == nil || r.Digest() != before {
			t.Errorf("the %s was taken", what)
		}
	}
}

func TestRevokedTicketsCostTheSameEach(t *testing.T) {
	r, _ := volume()
	random, stays, other := rand.NewChaCha8([32]byte{1}), certify(r, 25, Reader), clone(r)
	var sizes []int
	for n := range byte(6) {
		ticket := certify(r, n, Writer)
		trade(t, r, other)
		last := current(r, ticket)
		check(r.Import([][]byte{must(r.Removal(founder, ticket.ID()))}))
		if !r.Exposed() {
			t.Fatalf("revoking ticket %d calls for no new keys", n)
		}
		check(r.Rekey(founder, random))
		trade(t, other, r)
		if now := current(r, writer); now == last || r.Exposed() || holds(r, ticket, now) || current(r, stays).Read != now.Read {
			t.Fatalf("after ticket %d the keys are wrong", n)
		}
		sizes = append(sizes, len(r.Export()))
	}
	if sizes[5]-sizes[4] != sizes[1]-sizes[0] {
		t.Errorf("the roster grows faster with each ticket: %v records", sizes)
	}
}
