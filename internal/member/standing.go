package member

import (
	"maps"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"p2pfs/internal/wire"
)

// fingerprint names a record in a removal.
type fingerprint [16]byte

func (rec *record) fingerprint() fingerprint {
	sum := blake3.Sum256(rec.raw)
	return fingerprint(sum[:len(fingerprint{})])
}

// removal is the body of a record that ends a membership. A removed key can
// sign any date, so neither field rests on one that it gives.
type removal struct {
	Keeps  []fingerprint `cbor:"1,keyasint,omitempty"` // the subject's records that stay valid
	Cutoff int64         `cbor:"2,keyasint,omitempty"` // see Roster.Cutoff; 0 for none
}

// ouster is what all of a member's removals say together.
type ouster struct {
	keeps    map[fingerprint]bool
	cutoff   int64
	byOthers bool
}

// void reports whether rec's signer is out, and no removal keeps rec.
func (r *Roster) void(rec *record) bool {
	o := r.ousted[rec.Signer]
	return o != nil && !o.keeps[rec.fingerprint()]
}

// review works out who is out. It returns the removals that it has dropped as void.
func (r *Roster) review() (dropped []*record) {
	for before := -1; len(dropped) != before; {
		before = len(dropped)
		r.ousted = map[ID]*ouster{}
		removals := r.ofKind(kindRemoval)
		for _, own := range []bool{false, true} {
			for _, rec := range removals {
				if own == (rec.Signer == rec.Subject) {
					r.oust(rec)
				}
			}
		}
		r.oustInvitees()
		for _, rec := range removals {
			if r.void(rec) {
				dropped = append(dropped, rec)
				delete(r.records, rec.slot())
				r.toggle(rec)
			}
		}
	}
	for id, m := range r.members {
		m.Removed = r.ousted[id] != nil
		r.members[id] = m
	}
	return dropped
}

// oust applies a removal. A member's own has no say once another has removed it.
func (r *Roster) oust(rec *record) {
	var body removal
	_ = wire.Decode(rec.Body, &body) // it has been interpreted
	o, own := r.ousted[rec.Subject], rec.Signer == rec.Subject
	if o == nil {
		o = &ouster{keeps: map[fingerprint]bool{}, byOthers: !own}
		r.ousted[rec.Subject] = o
	}
	switch {
	case !own:
		o.cutoff = max(o.cutoff, body.Cutoff)
	case o.byOthers:
		return
	default:
		o.keeps[rec.fingerprint()] = true
	}
	for _, kept := range body.Keeps {
		o.keeps[kept] = true
	}
}

// oustInvitees puts out whoever has a void certificate, as of its signer's removal.
func (r *Roster) oustInvitees() {
	certs := r.ofKind(kindCert)
	for before := -1; len(certs) != before; {
		before = len(certs)
		certs = slices.DeleteFunc(certs, func(rec *record) bool {
			if !r.void(rec) {
				return false
			}
			r.ousted[rec.Subject] = &ouster{cutoff: r.ousted[rec.Signer].cutoff}
			return true
		})
	}
}

func (r *Roster) ofKind(k kind) (found []*record) {
	for at, rec := range r.records {
		if at.kind == k {
			found = append(found, rec)
		}
	}
	return found
}

// Cutoff returns when a former member was removed, in nanoseconds since 1970. Its
// versions stay valid if another member had them by then. One that left has no such limit.
func (r *Roster) Cutoff(id ID) int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if o := r.ousted[id]; o != nil && o.cutoff != 0 {
		return o.cutoff
	}
	return math.MaxInt64
}

// Era is equal on two rosters that know of the same former members and key epochs. It is zero while there are none.
type Era [8]byte

// Era returns the roster's.
func (r *Roster) Era() Era {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.era
}

func (r *Roster) reckonEra() (era Era) {
	names := slices.Collect(maps.Keys(r.ousted))
	for name := range r.epochs() {
		names = append(names, ID(name))
	}
	if len(names) == 0 {
		return era
	}
	slices.SortFunc(names, ID.Compare)
	sum := blake3.Sum256(wire.Encode(names))
	return Era(sum[:len(era)])
}
