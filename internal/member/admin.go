package member

import (
	"crypto/hpke"
	"fmt"
	"io"
	"slices"
	"time"

	"p2pfs/block"
	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// Found makes a new volume in st, with founder as its admin. It returns the
// roster, and the root key, which is the recovery key and is stored nowhere.
func Found(st store.Store, rand io.Reader, founder Identity, s Settings) (*Roster, Identity, error) {
	if err := s.check(); err != nil {
		return nil, Identity{}, err
	}
	root, err := NewIdentity(rand)
	if err != nil {
		return nil, Identity{}, err
	}
	keys := FirstKeys(root)
	s.Root, s.RootBox = RootKey(keys).ID(), root.Box()
	volume := root.ID()
	records := [][]byte{
		sign(volume, root, kindSettings, volume, 1, s),
		sign(volume, root, kindCert, founder.ID(), 1, cert{Role: Admin, Box: founder.Box()}),
	}
	for _, to := range []Identity{root, founder} {
		grant, err := sealKeys(volume, root, to.ID(), to.Box(), block.Keyring{keys})
		if err != nil {
			return nil, Identity{}, err
		}
		records = append(records, grant)
	}
	roster, err := OpenRoster(st, volume)
	if err != nil {
		return nil, Identity{}, err
	}
	return roster, root, roster.Import(records)
}

// FirstKeys returns the keys of a volume's first epoch.
func FirstKeys(root Identity) block.Keys {
	return block.Keys{Read: root.Seed.Derive("first read key"), Write: root.Seed.Derive("first write key")}
}

// RootKey returns the key of the top directory of the volume whose first keys these are.
func RootKey(first block.Keys) pkb.Key { return pkb.NewKey(first.Write.Derive("root inode")) }

// Admit certifies a new member, and seals to it the keys that its role may hold.
// Admitting a member again changes nothing.
func (r *Roster) Admit(admin Identity, id ID, box Box, role Role) error {
	if err := r.checkAdmin(admin, "add members"); err != nil {
		return err
	}
	if !role.valid() {
		return errs.New(errs.Invalid, "unknown role %d", role)
	}
	if m, known := r.Lookup(id); m.Removed {
		return errs.New(errs.Denied, "%s has been removed, and can join again only with a new home", id)
	} else if known {
		return r.Import(nil) // an earlier try may not have reached the store
	}
	records := [][]byte{sign(r.volume, admin, kindCert, id, 1, cert{Role: role, Box: box})}
	if role >= Reader {
		ring, err := r.Keyring(admin)
		if err != nil {
			return err
		}
		if role == Reader {
			for i := range ring {
				ring[i].Write = block.Secret{}
			}
		}
		grant, err := sealKeys(r.volume, admin, id, box, ring)
		if err != nil {
			return err
		}
		records = append(records, grant)
	}
	return r.Import(records)
}

// Describe publishes self's profile, unless it is unchanged.
func (r *Roster) Describe(self Identity, p Profile, now time.Time) error {
	if err := p.check(); err != nil {
		return err
	}
	// Counting from the clock lets a home that was restored from a backup outdo its later profiles.
	seq := uint64(max(now.UnixMilli(), 1))
	r.mu.RLock()
	old := r.records[slot{kindProfile, self.ID()}]
	r.mu.RUnlock()
	if old != nil {
		if slices.Equal(old.Body, wire.Encode(p)) {
			return r.Import(nil) // an earlier try may not have reached the store
		}
		seq = max(seq, old.Seq+1)
	}
	return r.Import([][]byte{sign(r.volume, self, kindProfile, self.ID(), seq, p)})
}

func grantContext(volume, to ID) []byte {
	return slices.Concat([]byte("p2pfs 1 grant"), volume[:], to[:])
}

// sealKeys makes a grant. Its Seq is the number of epochs, so a newer ring replaces it.
func sealKeys(volume ID, by Identity, to ID, box Box, ring block.Keyring) ([]byte, error) {
	public, err := kem.NewPublicKey(box[:])
	if err != nil {
		return nil, errs.New(errs.Invalid, "member's encryption key: %w", err)
	}
	sealed, err := hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), grantContext(volume, to), wire.Encode(ring))
	if err != nil {
		return nil, errs.New(errs.Invalid, "seal the volume's keys: %w", err)
	}
	return sign(volume, by, kindGrant, to, uint64(len(ring)), sealed), nil
}

// Keyring unseals the keys that were granted to self. A storage-only member has none.
func (r *Roster) Keyring(self Identity) (block.Keyring, error) {
	r.mu.RLock()
	grant := r.records[slot{kindGrant, self.ID()}]
	r.mu.RUnlock()
	if grant == nil {
		return nil, nil
	}
	var sealed []byte
	if err := wire.Decode(grant.Body, &sealed); err != nil {
		return nil, err
	}
	plain, err := hpke.Open(self.boxKey(), hpke.HKDFSHA256(), hpke.AES256GCM(), grantContext(r.volume, self.ID()), sealed)
	if err != nil {
		return nil, fmt.Errorf("unseal the volume's keys: %w", err)
	}
	var ring block.Keyring
	err = wire.Decode(plain, &ring)
	return ring, err
}
