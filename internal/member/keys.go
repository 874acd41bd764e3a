package member

import (
	"crypto/hpke"
	"fmt"
	"slices"
	"sync/atomic"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// part returns what a role that may read holds of an epoch.
func (r Role) part(k block.Keys) block.Keys {
	if r < Writer {
		k.Write = block.Secret{}
	}
	return k
}

func sealContext(purpose string, volume, to ID) []byte {
	return slices.Concat([]byte("p2pfs 1 "+purpose), volume[:], to[:])
}

func seal(to Member, purpose string, volume ID, value any) ([]byte, error) {
	public, err := kem.NewPublicKey(to.box[:])
	if err != nil {
		return nil, errs.New(errs.Invalid, "member's encryption key: %w", err)
	}
	sealed, err := hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), sealContext(purpose, volume, to.ID), wire.Encode(value))
	if err != nil {
		return nil, errs.New(errs.Invalid, "seal the volume's keys: %w", err)
	}
	return sealed, nil
}

func unseal(self Identity, purpose string, volume ID, sealed []byte, value any) error {
	plain, err := hpke.Open(self.boxKey(), hpke.HKDFSHA256(), hpke.AES256GCM(), sealContext(purpose, volume, self.ID()), sealed)
	if err != nil {
		return fmt.Errorf("unseal the volume's keys: %w", err)
	}
	return wire.Decode(plain, value)
}

// grant returns the record that gives a member the first epoch.
func grant(volume ID, by Identity, to Member, first block.Keys) ([]byte, error) {
	sealed, err := seal(to, "grant", volume, block.Keyring{to.Role.part(first)})
	if err != nil {
		return nil, err
	}
	return sign(volume, by, kindGrant, to.ID, 1, sealed), nil
}

// endow returns the records that give a new member every epoch that by holds.
func (r *Roster) endow(by Identity, to Member) ([][]byte, error) {
	ring, err := r.Keyring(by)
	if len(ring) == 0 {
		return nil, errs.New(errs.Corrupt, "this machine can't unseal the volume's keys (%v)", err)
	}
	first, err := grant(r.volume, by, to, ring[0])
	if err != nil {
		return nil, err
	}
	epochs, keys := r.later(by)
	records, err := r.shares(by, to, epochs, keys)
	return append(records, first), err
}

// Keyring unseals self's keys: the first epoch first, and the one to write with last. A storage-only member has none.
func (r *Roster) Keyring(self Identity) (ring block.Keyring, err error) {
	r.mu.RLock()
	rec := r.records[slot{kind: kindGrant, subject: self.ID()}]
	r.mu.RUnlock()
	switch {
	case self.ID() == r.volume:
		ring = block.Keyring{FirstKeys(self)}
	case rec == nil:
		return nil, nil
	default:
		var sealed []byte
		if err := wire.Decode(rec.Body, &sealed); err != nil {
			return nil, err
		}
		if err := unseal(self, "grant", r.volume, sealed, &ring); err != nil || len(ring) == 0 {
			return nil, err
		}
	}
	return append(ring, r.laterRing(self)...), nil
}

func (r *Roster) laterRing(self Identity) (ring block.Keyring) {
	epochs, keys := r.later(self)
	for _, e := range epochs {
		ring = append(ring, keys[e.name])
	}
	return ring
}

// Keys is a member's keyring, which follows its roster. It is safe for concurrent use.
type Keys struct {
	roster *Roster
	self   Identity
	first  block.Keys
	last   atomic.Pointer[unsealed]
}

type unsealed struct {
	turn uint64
	ring block.Keyring
}

// Keys returns self's keys, or nil for a storage-only member.
func (r *Roster) Keys(self Identity) (*Keys, error) {
	ring, err := r.Keyring(self)
	if len(ring) == 0 {
		return nil, err
	}
	return &Keys{roster: r, self: self, first: ring[0]}, nil
}

// First returns the first epoch's keys. What every member must name alike derives from them.
func (k *Keys) First() block.Keys { return k.first }

// Current returns the keys that new blocks are sealed with.
func (k *Keys) Current() block.Keys { return k.Ring().Current() }

// Ring returns every epoch. The caller must not change it.
func (k *Keys) Ring() block.Keyring {
	turn, last := k.roster.turn.Load(), k.last.Load()
	if last == nil || last.turn != turn {
		last = &unsealed{turn, append(block.Keyring{k.first}, k.roster.laterRing(k.self)...)}
		k.last.Store(last)
	}
	return last.ring
}
