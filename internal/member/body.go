package member

import (
	"slices"
	"time"

	"p2pfs/internal/errs"
)

// fingerprint names a record in another.
type fingerprint [16]byte

// removal is the body of a record that ends a membership. A removed key can
// sign any date, so neither field rests on one that it gives.
type removal struct {
	Keeps  []fingerprint `cbor:"1,keyasint,omitempty"` // the subject's records that stay valid
	Cutoff int64         `cbor:"2,keyasint,omitempty"` // see Roster.Cutoff; 0 for none
	// Held is, of a guest ticket, the number up to which it may hold every epoch. It takes the place of its shares of those.
	Held uint32 `cbor:"3,keyasint,omitempty"`
}

// epochName commits to both keys of an epoch, so a share proves itself whoever has signed it.
type epochName [32]byte

// share is the body of a record that gives its subject an epoch after the first. Its Seq is the epoch's number.
type share struct {
	Epoch  epochName `cbor:"1,keyasint"`
	Sealed []byte    `cbor:"2,keyasint"`
	Role   Role      `cbor:"3,keyasint,omitempty"` // whose keys these are: Reader or Writer; 0 for the subject's first role
	// Made is set by the maker of the epoch alone, to the digest of the recovery keys that it knew to be void.
	Made []byte `cbor:"4,keyasint,omitempty"`
}

// purge is the body of an order to drop history. Its subject is its signer, so each has at most one.
type purge struct {
	At int64 `cbor:"1,keyasint"` // it drops nothing that was replaced later
}

// cancellation is the body of a record that cancels orders with its subject. It names them, so no sequence gets past it.
type cancellation struct {
	Orders []fingerprint `cbor:"1,keyasint"`
}

// loweringField is the key in the settings' body of a lowering.
const loweringField = 8

// lowering is what an admin says of a retention that it has lowered. Only a node with no past of its own believes it.
type lowering struct {
	From time.Duration `cbor:"1,keyasint"`
	At   int64         `cbor:"2,keyasint"`
}

// roleChange is the body of a record that promotes or demotes its subject. It has no sequence:
// a demotion holds until a promotion names it, so of two that were made apart, the demotion wins.
type roleChange struct {
	From Role `cbor:"1,keyasint"`
	To   Role `cbor:"2,keyasint"`
	// Of a promotion:
	Lifts []fingerprint `cbor:"3,keyasint,omitempty"` // the demotions that its signer knew of
	Grant []byte        `cbor:"4,keyasint,omitempty"` // the first epoch, sealed to the subject
	// Of a demotion, as in a removal:
	Keeps  []fingerprint `cbor:"5,keyasint,omitempty"`
	Cutoff int64         `cbor:"6,keyasint,omitempty"`
	// Count is how many records of the subject's roles the signer knew of, so that it never makes the same one twice.
	Count int `cbor:"7,keyasint,omitempty"`
}

func (c *roleChange) check() error {
	if !c.From.Valid() || !c.To.Valid() || c.From == c.To {
		return errs.New(errs.Denied, "change of role has a bad role")
	}
	return nil
}

func (c *roleChange) promotes() bool { return c.To > c.From }

// keyChange is the body of a record whose subject is a new recovery key. That counts at once, for all that an admin
// may do. The old key is void at once if it is the signer or was in a removed member's home, and else after the Notice.
type keyChange struct {
	Replaces ID            `cbor:"1,keyasint"`
	Box      Box           `cbor:"2,keyasint"`
	Grant    []byte        `cbor:"3,keyasint"`           // the first epoch, sealed to the new key
	Proof    []byte        `cbor:"4,keyasint"`           // by the new key
	At       int64         `cbor:"5,keyasint"`           // by the signer's clock
	Keeps    []fingerprint `cbor:"6,keyasint,omitempty"` // of the old key's records, as in a removal
	Cutoff   int64         `cbor:"7,keyasint,omitempty"` // for the members that its other records made
	Holder   *ID           `cbor:"8,keyasint,omitempty"` // the removed member with which the old key was lost
}

// holding is the body of a record in which a member says that its home holds a recovery key, or with no Proof that it no longer does.
type holding struct {
	Key   ID     `cbor:"1,keyasint"`
	Proof []byte `cbor:"2,keyasint,omitempty"` // by that key
	At    int64  `cbor:"3,keyasint,omitempty"` // of a withdrawal, by the signer's clock
}

func keyMessage(volume, signer ID, c *keyChange) []byte {
	return slices.Concat([]byte("p2pfs 1 new key"), volume[:], signer[:], c.Replaces[:], c.Box[:])
}

func holderMessage(volume, holder ID) []byte {
	return slices.Concat([]byte("p2pfs 1 holder"), volume[:], holder[:])
}
