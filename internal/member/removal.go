package member

import (
	"math"
	"slices"

	"p2pfs/internal/errs"
)

// Removal returns the record that ends a membership for good, once it is
// imported. An admin may sign anyone's, and every member its own.
func (r *Roster) Removal(by Identity, id ID) ([]byte, error) { return r.RemovalAt(by, id, 0) }

// RemovalAt is Removal with a Cutoff. Of the member's records, those that are valid here now stay so, but for its pending orders.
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
	if o := r.revoked[id]; o != nil && o.cutoff != 0 {
		body.Cutoff = o.cutoff
	}
	body.Keeps = r.keepsOf(id, r.clock().UnixNano())
	for _, rec := range r.byKind[kindShare] {
		// A forged number must leave room for later epochs.
		if rec.Subject == id && r.members[id].Guest() && rec.Seq < math.MaxInt32 {
			body.Held = max(body.Held, uint32(rec.Seq))
		}
	}
	return sign(r.volume, by, kindRemoval, id, 1, body), nil
}

// ProofOfRemoval returns the records that show id that it has been removed, or nil.
func (r *Roster) ProofOfRemoval(id ID) (proof [][]byte) {
	r.mu.RLock()
	var removals []*record
	asked := id
	// One whose certificate is void was removed along with its inviter.
	for ; r.revoked[id] != nil && len(removals) == 0; id = r.members[id].Inviter {
		removals = slices.DeleteFunc(r.ofKind(kindRemoval), func(rec *record) bool { return rec.Subject != id })
	}
	if len(removals) == 0 && id != asked { // the inviter was demoted, or is a void recovery key
		removals = slices.DeleteFunc(r.ofKind(kindRole, kindKey), func(rec *record) bool {
			return rec.Kind == kindRole && rec.Subject != id || rec.Kind == kindKey && rec.key.Replaces != id
		})
	}
	r.mu.RUnlock()
	for _, rec := range removals {
		proof = append(append(proof, r.Chain(rec.Signer)...), rec.raw)
	}
	return proof
}

// Cutoff returns when a member was removed or lost the right to write, in nanoseconds since 1970. Its versions
// stay valid if another member had them by then. One that left, or that may write again, has no such limit.
func (r *Roster) Cutoff(id ID) int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	cutoff := int64(math.MaxInt64)
	if o := r.revoked[id]; o != nil && o.cutoff != 0 {
		cutoff = o.cutoff
	}
	if m, o := r.members[id], r.demoted[id]; m.lostWrite() && o != nil && o.cutoff != 0 {
		cutoff = min(cutoff, o.cutoff)
	}
	return cutoff
}

// Revoked returns the former members, and then the members that have lost the right to write.
func (r *Roster) Revoked() []Member {
	members, former, _ := r.lists()
	for _, m := range members {
		if m.lostWrite() {
			former = append(former, m)
		}
	}
	return former
}

// MembershipDigest returns the digest of the former members, changes of role and key epochs that r knows of.
func (r *Roster) MembershipDigest() MembershipDigest {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.membership
}
