package member

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/internal/wire"
)

const halfName = len(epochName{}) / 2

func nameOf(k block.Keys) (name epochName) {
	read, write := k.Read.Derive("epoch"), k.Write.Derive("epoch")
	copy(name[:halfName], read[:])
	copy(name[halfName:], write[:])
	return name
}

// matches reports whether k is the named epoch's keys, or a reader's part of them.
func (name epochName) matches(k block.Keys) bool {
	got := nameOf(k)
	return got == name || k.Write == block.Secret{} && bytes.Equal(got[:halfName], name[:halfName])
}

// exposure is what those who have lost their keys have to do with an epoch.
type exposure uint8

const (
	private exposure = iota
	held             // one was given it
	handled          // one has passed it on, and may have made it
)

// epoch is what the shares say of one.
type epoch struct {
	name     epochName
	number   uint64
	exposure exposure
	given    map[ID]Role // whose keys each has got, from a signer that may still write
	made     []byte      // share.Made, if its maker may still write
	doubted  bool        // a demoted member or a void recovery key has passed it on
	toOldKey bool        // a void recovery key has got it
}

// compare puts the epoch that is better to write with last.
func (e *epoch) compare(o *epoch) int {
	return cmp.Or(cmp.Compare(o.exposure, e.exposure), cmp.Compare(e.number, o.number), bytes.Compare(e.name[:], o.name[:]))
}

func (s *state) epochs() map[epochName]*epoch {
	all := map[epochName]*epoch{}
	for _, rec := range s.ofKind(kindShare) {
		e := all[rec.share.Epoch]
		if e == nil {
			e = &epoch{name: rec.share.Epoch, given: map[ID]Role{}}
			all[e.name] = e
		}
		s.addShare(e, rec)
	}
	// One that is still a member can sign a share of any epoch, and a member that hasn't heard can give any to an old key.
	// Neither may cost a new epoch each time, so the maker's word settles both.
	retired, byGuests := s.retiredDigest(), s.heldByGuests()
	for _, e := range all {
		if e.doubted && e.made == nil {
			e.exposure = handled
		} else if e.toOldKey && !bytes.Equal(e.made, retired) || byGuests > 0 && e.number <= byGuests {
			e.exposure = max(e.exposure, held)
		}
	}
	return all
}

func (s *state) addShare(e *epoch, rec *record) {
	signer, isMember := s.members[rec.Signer]
	switch {
	case s.revoked[rec.Signer] != nil:
		e.exposure = handled
		return
	case s.retired[rec.Signer] != nil || isMember && signer.Role < Writer:
		e.doubted = true
		return
	}
	to, isMember := s.members[rec.Subject]
	role := cmp.Or(rec.share.Role, to.FirstRole, Writer).Keys()
	e.number, e.given[rec.Subject] = max(e.number, rec.Seq), max(e.given[rec.Subject], role)
	if s.revoked[rec.Subject] != nil || isMember && role > to.Role.Keys() {
		e.exposure = max(e.exposure, held)
	}
	if len(rec.share.Made) > 0 {
		e.made = rec.share.Made
	}
	e.toOldKey = e.toOldKey || s.retired[rec.Subject] != nil
}

func (s *state) retiredDigest() []byte {
	sum := blake3.Sum256(wire.Encode(slices.SortedFunc(maps.Keys(s.retired), ID.Compare)))
	return sum[:8]
}

func (s *state) membershipDigest() (membership MembershipDigest) {
	names := slices.Collect(maps.Keys(s.revoked))
	for _, rec := range s.ofKind(kindRole) {
		names = append(names, rec.hash)
	}
	for name := range s.epochs() {
		names = append(names, ID(name))
	}
	if len(names) == 0 {
		return membership
	}
	slices.SortFunc(names, ID.Compare)
	sum := blake3.Sum256(wire.Encode(names))
	return MembershipDigest(sum[:len(membership)])
}
