package member

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"
)

// state is what a set of records says, given when this node first saw the orders among them.
// It does no I/O, and isn't safe for concurrent use.
type state struct {
	volume    ID
	records   map[slot]*record
	byKind    map[kind]map[slot]*record
	sightings map[slot]sighting
	now       int64 // when the records that are being taken arrived; 0 if they come from this node's store

	members map[ID]Member
	sorted  []Member   // members by ID; nil after a change
	former  []Member   // the removed ones, which sorted lacks
	tickets []Member   // the guest tickets that are in neither
	keys    map[ID]Box // the recovery keys after the first, void ones too
	// Those whose word no longer counts, but for the records that are kept.
	revoked map[ID]*revocation // removed members
	demoted map[ID]*revocation // members below their highest role
	retired map[ID]*revocation // void recovery keys
	// granted is the promotions and new recovery keys that count.
	granted map[*record]bool

	settings   Settings
	digest     [32]byte
	membership MembershipDigest
	// keysVersion rises when the epochs may have changed. It may be read at any time.
	keysVersion atomic.Uint64
}

// revocation is what all the records that take away one signer's rights say together.
type revocation struct {
	keeps    map[fingerprint]bool
	cutoff   int64
	byOthers bool
	held     uint32 // see removal.Held
}

// superseded reports whether rec is a share for a revoked guest ticket, whose removal stands for it.
// Each ticket gets every epoch and causes another, so with all their shares a roster would grow by the square.
func (s *state) superseded(rec *record) bool {
	o := s.revoked[rec.Subject]
	return rec.Kind == kindShare && o != nil && o.held > 0 && rec.Seq <= uint64(o.held)
}

// heldByGuests returns the number up to which revoked guest tickets may hold every epoch.
func (s *state) heldByGuests() (number uint64) {
	for _, o := range s.revoked {
		number = max(number, uint64(o.held))
	}
	return number
}

// void reports whether rec's signer has lost the right to make it, by a record that doesn't keep rec.
func (s *state) void(rec *record) bool {
	if rec.Kind == kindHolder || rec.Kind == kindKey && s.sighting(rec).Settled {
		return false
	}
	voids := func(o *revocation) bool { return o != nil && !o.keeps[rec.fingerprint()] }
	return voids(s.revoked[rec.Signer]) || voids(s.retired[rec.Signer]) || rec.needsAdmin() && voids(s.demoted[rec.Signer])
}

// cutoffOf returns when a signer lost its rights, or 0.
func (s *state) cutoffOf(signer ID) int64 {
	for _, o := range []*revocation{s.revoked[signer], s.retired[signer], s.demoted[signer]} {
		if o != nil && o.cutoff != 0 {
			return o.cutoff
		}
	}
	return 0
}

func (o *revocation) keep(kept ...fingerprint) {
	if o.keeps == nil {
		o.keeps = map[fingerprint]bool{}
	}
	for _, name := range kept {
		o.keeps[name] = true
	}
}

// ofKind returns records in an order that is the same on every node.
func (s *state) ofKind(kinds ...kind) (found []*record) {
	for _, k := range kinds {
		for _, rec := range s.byKind[k] {
			found = append(found, rec)
		}
	}
	slices.SortFunc(found, func(a, b *record) int { return bytes.Compare(a.hash[:], b.hash[:]) })
	return found
}

// put fills rec's slot, which must be empty.
func (s *state) put(rec *record) {
	if s.byKind[rec.Kind] == nil {
		s.byKind[rec.Kind] = map[slot]*record{}
	}
	s.records[rec.slot()], s.byKind[rec.Kind][rec.slot()], s.sorted = rec, rec, nil
	s.xorDigest(rec)
}

func (s *state) drop(rec *record) {
	delete(s.records, rec.slot())
	delete(s.byKind[rec.Kind], rec.slot())
	s.xorDigest(rec)
}

// MembershipDigest is equal on two rosters that know of the same former members, changes of role and key epochs.
// It is zero while there are none. Roster.Digest, by contrast, covers every record.
type MembershipDigest [8]byte

// xorDigest adds a record to the digest, or takes it out again.
func (s *state) xorDigest(rec *record) {
	for i, b := range rec.hash {
		s.digest[i] ^= b
	}
}

// Notice is how long an admin's order waits on each node, from when that node first saw it.
const Notice = 24 * time.Hour

// maxRoleChanges is how many records of roles one member can be given. All of them are kept, as others rest on them.
const maxRoleChanges = 64

func (s *state) sighting(rec *record) sighting {
	if seen, ok := s.sightings[rec.slot()]; ok {
		return seen
	}
	return sighting{At: never}
}

// never is the time of a sighting that hasn't been made: late, but not so late that a Notice overflows.
const never = 1<<63 - 1 - int64(Notice)

func (s *state) isKey(id ID) bool {
	_, later := s.keys[id]
	return later || id == s.volume
}

func (s *state) cancelled(rec *record) bool {
	if rec.Kind == kindKey && (rec.byOldKey() || s.sighting(rec).Settled) {
		return false
	}
	for _, c := range s.byKind[kindCancel] {
		if c.Subject == rec.Subject && slices.Contains(c.cancel.Orders, rec.fingerprint()) {
			return true
		}
	}
	return false
}

func (s *state) settingsRecord() *record {
	return s.records[slot{kind: kindSettings, subject: s.volume}]
}

func (s *state) currentKeys() []ID {
	ids := []ID{s.volume}
	for id := range s.keys {
		ids = append(ids, id)
	}
	slices.SortFunc(ids, ID.Compare)
	return slices.DeleteFunc(ids, func(id ID) bool { return s.retired[id] != nil })
}

// sighting is what this node alone knows of an order. No date in a record can shorten a Notice that is counted from it.
type sighting struct {
	// Of is the order's fingerprint. For the settings it is the retention, as a change of other settings is no new order.
	Of fingerprint `cbor:"1,keyasint"`
	At int64       `cbor:"2,keyasint"` // when it was first seen, by this node's clock
	// Before is what holds until it is due: the retention, or the time of the signer's last purge.
	Before int64 `cbor:"3,keyasint,omitempty"`
	// Of an admin's replacement of a recovery key:
	Due     bool `cbor:"4,keyasint,omitempty"` // the old one is void
	Settled bool `cbor:"5,keyasint,omitempty"` // it has had its Notice, and nothing takes it back

	// Next is what holds from From on. It outlasts the record, to be the Before of the one that replaces it.
	Next int64 `cbor:"6,keyasint,omitempty"`
	From int64 `cbor:"7,keyasint,omitempty"`

	// Heard is At, but never rests on a date in the record, and never starts anew.
	Heard int64 `cbor:"8,keyasint,omitempty"`
}
