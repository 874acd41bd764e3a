package member

import (
	"crypto/ed25519"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// MaxGuests is how many guests a member serves at a time.
	MaxGuests = 128
	// guestMemory is how long a member knows a guest after its last request. Its leases have ended long before.
	guestMemory = 2 * time.Minute
)

// Pass is a ticket's word that the key of one run is a guest of that ticket. It is of no use without that key.
type Pass struct {
	Ticket ID     `cbor:"1,keyasint"`
	Sig    []byte `cbor:"2,keyasint"`
}

func passMessage(volume, guest ID) []byte {
	return slices.Concat([]byte("p2pfs 2 guest"), volume[:], guest[:])
}

func (p Pass) verify(volume, guest ID) bool {
	return ed25519.Verify(p.Ticket[:], passMessage(volume, guest), p.Sig)
}

// visitors is the guests that have shown their passes here. It is in memory only, and safe for concurrent use.
type visitors struct {
	mu   sync.Mutex
	byID map[ID]visitor
	own  *Pass // if this node is a guest
}

type visitor struct {
	ticket ID
	heard  time.Time // zero for this node
	gone   bool      // it has no connection, and so doesn't count towards MaxGuests
}

func (v *visitors) ticketOf(id ID) (ID, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	found, ok := v.byID[id]
	return found.ticket, ok
}

// add reports whether there was room for a guest.
func (v *visitors) add(id, ticket ID) bool {
	v.prune()
	v.mu.Lock()
	defer v.mu.Unlock()
	others := 0
	for other, it := range v.byID {
		if other != id && !it.gone {
			others++
		}
	}
	if others < MaxGuests {
		v.byID[id] = visitor{ticket: ticket, heard: time.Now()}
	}
	return others < MaxGuests
}

// note records a sign of a guest, or that it has gone.
func (v *visitors) note(id ID, gone bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if it := v.byID[id]; !it.heard.IsZero() {
		v.byID[id] = visitor{it.ticket, time.Now(), gone}
	}
}

func (v *visitors) prune() {
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.byID, func(_ ID, it visitor) bool { return !it.heard.IsZero() && time.Since(it.heard) > guestMemory })
}
