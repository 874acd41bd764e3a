package member

import (
	"slices"

	"p2pfs/internal/wire"
)

// recompute works out who has which rights. It returns the records that it has dropped as void.
func (s *state) recompute() (dropped []*record) {
	for before := -1; len(dropped) != before; {
		before = len(dropped)
		// A replacement is taken to void the old key, until the new one turns out not to count.
		for voiding := s.voidingKeys(); ; {
			s.grant(voiding)
			count := len(voiding)
			if voiding = slices.DeleteFunc(voiding, func(rec *record) bool { return !s.granted[rec] }); len(voiding) == count {
				break
			}
		}
		for _, rec := range s.ofKind(kindRemoval, kindCancel, kindPurge, kindRole) {
			if rec.takesAway() && s.void(rec) {
				dropped = append(dropped, rec)
				s.drop(rec)
			}
		}
	}
	for _, rec := range s.byKind[kindShare] {
		if s.superseded(rec) {
			dropped = append(dropped, rec)
			s.drop(rec)
		}
	}
	s.dateVoidPromotions()
	for id, m := range s.members {
		o := s.revoked[id]
		m.Removed, m.Left = o != nil, o != nil && !o.byOthers
		s.members[id] = m
	}
	s.sorted = nil
	return dropped
}

// grant finds the promotions and new recovery keys that count. It starts from none, so that
// no circle of void records can hold itself up.
func (s *state) grant(voiding []*record) {
	s.granted = map[*record]bool{}
	removals, candidates := s.ofKind(kindRemoval), s.ofKind(kindRole, kindKey)
	for before := -1; len(s.granted) != before; {
		before = len(s.granted)
		s.revoked = map[ID]*revocation{}
		for _, own := range []bool{false, true} {
			for _, rec := range removals {
				if own == (rec.Signer == rec.Subject) {
					s.revoke(rec)
				}
			}
		}
		s.applyRoles()
		s.retireKeys(voiding)
		s.revokeInvitees()
		for _, rec := range candidates {
			if !rec.takesAway() && !s.void(rec) && (rec.Kind != kindKey || !s.lapsed(rec)) {
				s.granted[rec] = true
			}
		}
	}
}

// revoke applies a removal. A member's own has no say once another has removed it.
func (s *state) revoke(rec *record) {
	var body removal
	_ = wire.Decode(rec.Body, &body) // it has been interpreted
	o, own := s.revoked[rec.Subject], rec.Signer == rec.Subject
	if o == nil {
		o = &revocation{keeps: map[fingerprint]bool{}, byOthers: !own}
		s.revoked[rec.Subject] = o
	}
	switch {
	case !own:
		if o.cutoff = max(o.cutoff, body.Cutoff); s.members[rec.Subject].Guest() {
			o.held = max(o.held, body.Held)
		}
	case o.byOthers:
		return
	default:
		o.keeps[rec.fingerprint()] = true
	}
	o.keep(body.Keeps...)
}

// revokeInvitees removes whoever has a void certificate, as of when its signer lost its rights.
func (s *state) revokeInvitees() {
	certs := s.ofKind(kindCert)
	for before := -1; len(certs) != before; {
		before = len(certs)
		certs = slices.DeleteFunc(certs, func(rec *record) bool {
			if !s.void(rec) {
				return false
			}
			s.revoked[rec.Subject] = &revocation{cutoff: s.cutoffOf(rec.Signer), byOthers: true}
			return true
		})
	}
}
