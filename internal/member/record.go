package member

import (
	"cmp"
	"crypto/ed25519"
	"slices"
	"time"

	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// Limits on what a roster accepts.
const (
	MaxRecord   = 8 << 10 // bytes
	maxRemoval  = 1 << 20 // bytes, of a record that lists what another has signed
	MaxName     = 64      // bytes
	MaxAddrs    = 16      // per member
	MaxReplicas = 32
)

type kind uint8

// The kinds of record, in the order in which they depend on each other.
const (
	kindCert kind = iota + 1
	kindSettings
	kindGrant
	kindProfile
	kindRemoval
	kindShare
	kindPurge
	kindCancel
	kindRole
	kindKey
	kindHolder
)

const kindVersionList kind = 12

// record is one signed statement about a subject. Of two with one kind and
// subject, the higher Seq holds.
type record struct {
	Format  uint64   `cbor:"1,keyasint"`
	Kind    kind     `cbor:"2,keyasint"`
	Subject ID       `cbor:"3,keyasint"`
	Seq     uint64   `cbor:"4,keyasint"`
	Signer  ID       `cbor:"5,keyasint"`
	Body    wire.Raw `cbor:"6,keyasint"`

	raw  []byte
	hash [32]byte // of raw
	// The body, for the kinds that the state is worked out from.
	share  *share
	role   *roleChange
	key    *keyChange
	holder *holding
	purge  *purge
	cancel *cancellation
}

type signedRecord struct {
	_       struct{} `cbor:",toarray"`
	Payload []byte
	Sig     []byte
}

func signedMessage(volume ID, payload []byte) []byte {
	return slices.Concat([]byte("p2pfs 1 record"), volume[:], payload)
}

func sign(volume ID, by Identity, k kind, subject ID, seq uint64, body any) []byte {
	payload := wire.Encode(record{
		Format: block.BaseFormat, Kind: k, Subject: subject, Seq: seq, Signer: by.ID(), Body: wire.Encode(body),
	})
	return wire.Encode(signedRecord{Payload: payload, Sig: ed25519.Sign(by.Key, signedMessage(volume, payload))})
}

// parse reads a record and checks its signature, but not the signer's right to make it.
func parse(volume ID, raw []byte) (*record, error) {
	if len(raw) > maxRemoval {
		return nil, oversized(raw, maxRemoval)
	}
	var signed signedRecord
	if err := wire.Decode(raw, &signed); err != nil {
		return nil, err
	}
	rec := &record{raw: wire.Encode(signed)}
	rec.hash = blake3.Sum256(rec.raw)
	if err := wire.Decode(signed.Payload, rec); err != nil {
		return nil, err
	}
	if len(raw) > MaxRecord && rec.Kind != kindRemoval && rec.Kind != kindRole && rec.Kind != kindKey {
		return nil, oversized(raw, MaxRecord)
	}
	if !ed25519.Verify(rec.Signer[:], signedMessage(volume, signed.Payload), signed.Sig) {
		return nil, errs.New(errs.Denied, "membership record isn't signed for this volume")
	}
	if rec.Format > block.Format {
		return nil, errs.New(errs.NewerFormat, "membership record has format %d: upgrade p2pfs", rec.Format)
	}
	return rec, rec.decodeBody(volume)
}

func (rec *record) decodeBody(volume ID) error {
	switch rec.Kind {
	case kindShare:
		return decodeNew(rec.Body, &rec.share)
	case kindPurge:
		return decodeNew(rec.Body, &rec.purge)
	case kindCancel:
		return decodeNew(rec.Body, &rec.cancel)
	case kindRole:
		if err := decodeNew(rec.Body, &rec.role); err != nil {
			return err
		}
		return rec.role.check()
	case kindKey:
		if err := decodeNew(rec.Body, &rec.key); err != nil {
			return err
		}
		return rec.checkKey(volume)
	case kindHolder:
		if err := decodeNew(rec.Body, &rec.holder); err != nil {
			return err
		}
		return rec.checkHolder(volume)
	}
	return nil
}

func decodeNew[T any](data []byte, to **T) error {
	*to = new(T)
	return wire.Decode(data, *to)
}

// parseAll returns the records that parse, and why the first of the others doesn't.
func parseAll(volume ID, records [][]byte) (parsed []*record, refused error) {
	for _, raw := range records {
		rec, err := parse(volume, raw)
		if refused = cmp.Or(refused, err); err == nil {
			parsed = append(parsed, rec)
		}
	}
	return parsed, refused
}

func oversized(raw []byte, limit int) error {
	return errs.New(errs.Corrupt, "membership record of %d bytes passes the limit of %d", len(raw), limit)
}

// cert is what an admin, or the root key, says of a member.
type cert struct {
	Role    Role  `cbor:"1,keyasint"`
	Box     Box   `cbor:"2,keyasint"`
	Expires int64 `cbor:"3,keyasint,omitempty"` // seconds since 1970; 0 for never
	// Guest is the name of a guest ticket. The subject is then the ticket's key, and no member.
	Guest string `cbor:"4,keyasint,omitempty"`
}

func (c cert) valid() bool {
	return c.Role.Valid() && (c.Guest == "" || len(c.Guest) <= MaxName && c.Expires != 0 && (c.Role == Reader || c.Role == Writer))
}

// Profile is what a member says of itself.
type Profile struct {
	Name      string   `cbor:"1,keyasint"` // outside text: quote it before showing it
	StoreSize int64    `cbor:"2,keyasint"` // bytes; 0 if it holds no replicas
	Addrs     [][]byte `cbor:"3,keyasint"` // binary multiaddrs
}

func (p Profile) check() error {
	if len(p.Name) > MaxName || len(p.Addrs) > MaxAddrs || p.StoreSize < 0 {
		return errs.New(errs.Invalid, "a member has a name of at most %d bytes and at most %d addresses", MaxName, MaxAddrs)
	}
	return nil
}

// Settings is what admins say of the volume.
type Settings struct {
	Replicas  int           `cbor:"1,keyasint"`
	Routed    bool          `cbor:"2,keyasint,omitempty"` // placement by lookup, not by table
	Strict    bool          `cbor:"3,keyasint,omitempty"`
	Owners    bool          `cbor:"4,keyasint,omitempty"`
	Retention time.Duration `cbor:"5,keyasint"`
	Root      pkb.ID        `cbor:"6,keyasint"` // the top directory; set by Found
	RootBox   Box           `cbor:"7,keyasint"` // the recovery key's; set by Found
}

func (s Settings) check() error {
	if s.Replicas < 1 || s.Replicas > MaxReplicas || s.Retention < 0 {
		return errs.New(errs.Invalid, "a volume has 1 to %d replicas, and a retention that isn't negative", MaxReplicas)
	}
	return nil
}

// Member is a certificate with its holder's profile.
type Member struct {
	ID        ID
	Role      Role
	FirstRole Role      // in its certificate
	Highest   Role      // that any record has given it, and under which it may have signed
	Expires   time.Time // zero for never
	Described bool      // false until the profile has arrived
	Left      bool      // it is Removed by its own word alone
	Removed   bool      // for good, by an admin or by leaving, or with the admin that invited it too late
	Inviter   ID        // who signed its certificate
	Ticket    ID        // of a guest, and of a guest ticket its own ID; zero for a member
	Profile

	box Box
}

// Guest reports whether m is a guest or a guest ticket.
func (m Member) Guest() bool { return m.Ticket != ID{} }

// IsRun reports whether m is one guest, whose key is only for its connections. What it writes, its ticket signs.
func (m Member) IsRun() bool { return m.Guest() && m.Ticket != m.ID }

// Expired reports whether the member may no longer connect. What it wrote stays valid.
func (m Member) Expired(now time.Time) bool {
	return m.Removed || !m.Expires.IsZero() && now.After(m.Expires)
}

// slot is the place of one record.
type slot struct {
	kind    kind
	subject ID
	signer  ID       // if another signer's record may turn out void
	name    [32]byte // a share's epoch, the key that is replaced or held, or the hash of a change of role
	role    Role     // of a share
}

func (rec *record) slot() slot {
	at := slot{kind: rec.Kind, subject: rec.Subject}
	switch rec.Kind {
	case kindRemoval, kindVersionList, kindCancel:
		at.signer = rec.Signer
	case kindShare:
		at.signer, at.name, at.role = rec.Signer, rec.share.Epoch, rec.share.Role
	case kindKey:
		at.signer, at.name = rec.Signer, rec.key.Replaces
	case kindRole:
		at.name = rec.hash
	case kindHolder: // a claim outlasts its withdrawal, which a thief can sign
		if at.name = rec.holder.Key; !rec.isClaim() {
			at.signer = rec.Signer
		}
	}
	return at
}

func (at slot) key() []byte {
	key := store.Roster.Key([]byte{byte(at.kind)}, at.subject[:])
	for _, part := range [][32]byte{at.signer, at.name} {
		if part != [32]byte{} {
			key = append(key, part[:]...)
		}
	}
	if at.role != 0 {
		key = append(key, byte(at.role))
	}
	return key
}

func (rec *record) fingerprint() fingerprint {
	return fingerprint(rec.hash[:len(fingerprint{})])
}

func (rec *record) checkKey(volume ID) error {
	c := rec.key
	if c.Replaces == rec.Subject || !ed25519.Verify(rec.Subject[:], keyMessage(volume, rec.Signer, c), c.Proof) {
		return errs.New(errs.Denied, "a new recovery key hasn't signed its own record")
	}
	return nil
}

func (rec *record) checkHolder(volume ID) error {
	if h := rec.holder; rec.Signer != rec.Subject || len(h.Proof) > 0 && !ed25519.Verify(h.Key[:], holderMessage(volume, rec.Subject), h.Proof) {
		return errs.New(errs.Denied, "%s doesn't prove that it holds a recovery key", rec.Subject)
	}
	return nil
}

// isClaim reports whether a holder's record says that its home holds the key. If not, it is a withdrawal.
func (rec *record) isClaim() bool { return len(rec.holder.Proof) > 0 }

// byOldKey reports whether a key's replacement is signed by that key.
func (rec *record) byOldKey() bool { return rec.Signer == rec.key.Replaces }

func (rec *record) needsAdmin() bool {
	return rec.Kind != kindProfile && rec.Kind != kindShare && rec.Kind != kindHolder && (rec.Kind != kindRemoval || rec.Signer != rec.Subject)
}

// takesAway reports whether rec ends something. Nothing can rest on such a record, so a void one is dropped.
func (rec *record) takesAway() bool {
	return rec.Kind == kindRemoval || rec.Kind == kindCancel || rec.Kind == kindPurge || rec.Kind == kindRole && !rec.role.promotes()
}

func (m Member) lostWrite() bool { return m.Role < Writer && m.Highest >= Writer }
