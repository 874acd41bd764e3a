package member

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// Removal returns the record that ends a membership for good, once it is
// imported. An admin may sign anyone's, and every member its own.
func (r *Roster) Removal(by Identity, id ID) ([]byte, error) { return r.RemovalAt(by, id, 0) }

// RemovalAt is Removal with a Cutoff. Of the member's records, those that are valid here now stay so.
func (r *Roster) RemovalAt(by Identity, id ID, cutoff int64) ([]byte, error) {
	if _, known := r.Lookup(id); !known {
		return nil, errs.New(errs.NotExist, "%s isn't a member", id)
	}
	if by.ID() != id {
		if err := r.checkAdmin(by, "remove another member"); err != nil {
			return nil, err
		}
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	if old := r.records[slot{kind: kindRemoval, subject: id, signer: by.ID()}]; old != nil {
		return old.raw, nil
	}
	body := removal{Cutoff: cutoff}
	if o := r.ousted[id]; o != nil && o.cutoff != 0 {
		body.Cutoff = o.cutoff
	}
	for _, rec := range r.records {
		if rec.Signer == id && rec.Kind != kindProfile && rec.Kind != kindShare && !r.void(rec) {
			body.Keeps = append(body.Keeps, rec.fingerprint())
		}
	}
	slices.SortFunc(body.Keeps, func(a, b fingerprint) int { return bytes.Compare(a[:], b[:]) })
	return sign(r.volume, by, kindRemoval, id, 1, body), nil
}

// ProofOfRemoval returns the records that show id that it has been removed, or nil.
func (r *Roster) ProofOfRemoval(id ID) (proof [][]byte) {
	r.mu.RLock()
	var removals []*record
	// One whose certificate is void is out by its inviter's removal.
	for ; r.ousted[id] != nil && len(removals) == 0; id = r.members[id].Inviter {
		removals = slices.DeleteFunc(r.ofKind(kindRemoval), func(rec *record) bool { return rec.Subject != id })
	}
	r.mu.RUnlock()
	for _, rec := range removals {
		proof = append(append(proof, r.Chain(rec.Signer)...), rec.raw)
	}
	return proof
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
	old, before := r.records[slot{kind: kindSettings, subject: r.volume}], r.settings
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
	m, _ := r.Lookup(self.ID())
	if m.Role != Admin || m.Removed || r.Settings().Replicas == 0 {
		return errs.New(errs.Corrupt, "the member's answer is incomplete: try another member")
	}
	records, err := r.endow(root, m)
	if err != nil {
		return err
	}
	return r.Import(records)
}
