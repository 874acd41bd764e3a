package member

import (
	"maps"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// Removal returns the record that ends a membership for good, once it is
// imported. An admin may sign anyone's, and every member its own.
func (r *Roster) Removal(by Identity, id ID) ([]byte, error) {
	if _, known := r.Lookup(id); !known {
		return nil, errs.New(errs.NotExist, "%s isn't a member", id)
	}
	if by.ID() != id {
		if err := r.checkAdmin(by, "remove another member"); err != nil {
			return nil, err
		}
	}
	return sign(r.volume, by, kindRemoval, id, 1, struct{}{}), nil
}

// ProofOfRemoval returns the records that show id that it has been removed, or nil.
func (r *Roster) ProofOfRemoval(id ID) [][]byte {
	r.mu.RLock()
	rec := r.records[slot{kindRemoval, id}]
	r.mu.RUnlock()
	if rec == nil {
		return nil
	}
	return append(r.Chain(rec.Signer), rec.raw)
}

// Former returns the members that were removed or have left, sorted by ID. The caller must not change the result.
func (r *Roster) Former() []Member {
	_, former := r.lists()
	return former
}

func (r *Roster) checkAdmin(who Identity, deed string) error {
	switch m, _ := r.Lookup(who.ID()); {
	case who.ID() == r.volume:
	case m.Removed:
		return errs.New(errs.Denied, "this machine is no longer a member, so it can't %s", deed)
	case m.Role != Admin:
		return errs.New(errs.Denied, "only an admin can %s, and this node's role is %s: do that on an admin's machine", deed, m.Role)
	}
	return nil
}

// Change publishes new settings. Of two admins that change them at once, the later by the clock wins.
func (r *Roster) Change(admin Identity, change func(*Settings), now time.Time) error {
	if err := r.checkAdmin(admin, "change the settings"); err != nil {
		return err
	}
	r.mu.RLock()
	old, before := r.records[slot{kindSettings, r.volume}], r.settings
	r.mu.RUnlock()
	after := before
	change(&after)
	after.Routed, after.Root, after.RootBox = before.Routed, before.Root, before.RootBox
	if err := after.check(); err != nil || after == before {
		return err
	}
	// Settings that only a newer build knows stay as they are.
	var all, known, changed map[int]wire.Raw
	for fields, data := range map[*map[int]wire.Raw][]byte{&all: old.Body, &known: wire.Encode(before), &changed: wire.Encode(after)} {
		if err := wire.Decode(data, fields); err != nil {
			return err
		}
	}
	maps.DeleteFunc(all, func(key int, _ wire.Raw) bool { return known[key] != nil })
	maps.Copy(all, changed)
	seq := max(uint64(max(now.UnixMilli(), 1)), old.Seq+1)
	return r.Import([][]byte{sign(r.volume, admin, kindSettings, r.volume, seq, all)})
}

// RecoveryCert returns a certificate that makes self an admin by the word of the root key.
func RecoveryCert(root, self Identity) []byte {
	return sign(root.ID(), root, kindCert, self.ID(), 1, cert{Role: Admin, Box: self.Box()})
}

// Recover passes the keys that are sealed to the root key on to self, whose RecoveryCert the roster has.
func (r *Roster) Recover(root, self Identity) error {
	ring, err := r.Keyring(root)
	if err != nil {
		return err
	}
	if m, _ := r.Lookup(self.ID()); len(ring) == 0 || m.Role != Admin || m.Removed || r.Settings().Replicas == 0 {
		return errs.New(errs.Corrupt, "the member's answer is incomplete: try another member")
	}
	grant, err := sealKeys(r.volume, root, self.ID(), self.Box(), ring)
	if err != nil {
		return err
	}
	return r.Import([][]byte{grant})
}
