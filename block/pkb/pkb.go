// Package pkb seals, signs, verifies and orders the versions of public-key
// blocks. A holder with no key can do all of that but the sealing.
package pkb

import (
	"crypto/ed25519"

	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/internal/compress"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// MaxSize is the largest stored version, and the largest body.
const MaxSize = 2 << 20

// qualifiedFormat marks a PKB with an owner or a salt, for which a reader of format 1 would work out another ID.
const qualifiedFormat = 2

// Header is the part of a version that every holder can read.
type Header struct {
	Format    uint64      `cbor:"1,keyasint"`
	PublicKey [32]byte    `cbor:"2,keyasint"`
	Epoch     block.Epoch `cbor:"3,keyasint"`
	Writer    [32]byte    `cbor:"4,keyasint"` // the member's public key
	Time      int64       `cbor:"5,keyasint"` // nanoseconds since 1970
	Vector    Vector      `cbor:"6,keyasint"`
	Links     []chb.ID    `cbor:"7,keyasint,omitempty"`
	SealedKey []byte      `cbor:"8,keyasint"`
	Deleted   bool        `cbor:"9,keyasint,omitempty"` // no directory names the inode
	Owner     [32]byte    `cbor:"10,keyasint,omitzero"` // the member that alone may sign versions, apart from admins
	Salt      Salt        `cbor:"11,keyasint,omitzero"`
}

// Owned reports whether the PKB has an owner.
func (h *Header) Owned() bool { return h.Owner != [32]byte{} }

// Version is one signed state of a PKB. It is never changed.
type Version struct {
	Header
	ID   ID
	Hash Hash
	Raw  []byte // the stored bytes

	parts envelope // of Raw
}

// Signed reports whether v has signatures, good or bad.
func (v *Version) Signed() bool { return v.parts.signed() }

func keyCipher(keys block.Keys, id ID) block.Secret  { return keys.Write.Derive("pkb key", id[:]) }
func bodyCipher(keys block.Keys, id ID) block.Secret { return keys.Read.Derive("pkb body", id[:]) }

// Parse reads a version, and keeps raw. It checks no signature: see Verifier.
func Parse(raw []byte) (*Version, error) {
	if len(raw) > MaxSize {
		return nil, errs.New(errs.Corrupt, "version of %d bytes passes the limit of %d", len(raw), MaxSize)
	}
	e, err := openEnvelope(raw)
	if err != nil {
		return nil, err
	}
	v := &Version{Hash: blake3.Sum256(e.hashed(raw)), Raw: raw, parts: e}
	if err := wire.Decode(e.header(), &v.Header); err != nil {
		return nil, err
	}
	if v.Format > block.Format {
		return nil, errs.New(errs.NewerFormat, "version has format %d: upgrade p2pfs", v.Format)
	}
	if v.Format == 0 || !v.Vector.wellFormed() {
		return nil, errMalformed
	}
	if !e.format1() && e.signed() {
		if _, ok := decodeProof(e[2]); !ok {
			return nil, errMalformed
		}
	}
	v.ID = idOf(v.PublicKey, v.Owner, v.Salt)
	return v, nil
}

// Open decrypts v's body.
func (v *Version) Open(ring block.Keyring) ([]byte, error) {
	keys, err := ring.Find(v.Epoch)
	if err != nil {
		return nil, err
	}
	body := v.parts.body()
	packed, err := bodyCipher(keys, v.ID).AEAD().Open(nil, body[:nonceSize], body[nonceSize:], v.parts.header())
	if err != nil {
		return nil, errs.New(errs.Corrupt, "a version of inode %s doesn't decrypt", v.ID)
	}
	return compress.Unpack(packed)
}

// Key unseals the PKB's private key, which takes the write key.
func (v *Version) Key(ring block.Keyring) (Key, error) {
	keys, err := ring.Find(v.Epoch)
	if err != nil {
		return Key{}, err
	}
	seed, err := keyCipher(keys, v.ID).AEAD().Open(nil, make([]byte, nonceSize), v.SealedKey, nil)
	if err == nil && len(seed) == ed25519.SeedSize {
		if key := NewKey(block.Secret(seed)); key.public() == v.PublicKey {
			return key.OwnedBy(v.Owner).Salted(v.Salt), nil
		}
	}
	return Key{}, errs.New(errs.Denied, "can't unseal the key of inode %s", v.ID)
}
