package pkb

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"

	"lukechampine.com/blake3"

	"p2pfs/block"
)

// ID names a PKB: BLAKE3-256 of its public key, followed by its owner and its salt if it has any.
type ID [32]byte

func (id ID) String() string { return hex.EncodeToString(id[:8]) }

// Compare orders IDs by their bytes.
func (id ID) Compare(o ID) int { return bytes.Compare(id[:], o[:]) }

// Hash names a version: BLAKE3-256 of its stored bytes, up to its proof.
type Hash [32]byte

// Salt tells apart the PKBs that share a key pair. Their versions can then share a signature too.
type Salt [16]byte

// Key is a PKB's private key.
type Key struct {
	private ed25519.PrivateKey
	owner   [32]byte
	salt    Salt
}

// NewKey returns the key that grows from seed.
func NewKey(seed block.Secret) Key { return Key{private: ed25519.NewKeyFromSeed(seed[:])} }

// OwnedBy returns the key of another PKB, whose versions only that member or an admin may sign.
func (k Key) OwnedBy(member [32]byte) Key { return Key{k.private, member, k.salt} }

// Salted returns the key of another PKB. Whoever can sign for one of the two can for both.
func (k Key) Salted(salt Salt) Key { return Key{k.private, k.owner, salt} }

func (k Key) public() [32]byte { return [32]byte(k.private[ed25519.SeedSize:]) }

// ID returns the name of the key's PKB.
func (k Key) ID() ID { return idOf(k.public(), k.owner, k.salt) }

// idOf covers the owner, so that no version can have an owned PKB's ID and leave its owner out.
// Each combination of parts has a length of its own.
func idOf(public, owner [32]byte, salt Salt) ID {
	name := append(make([]byte, 0, len(public)+len(owner)+len(salt)), public[:]...)
	if owner != [32]byte{} {
		name = append(name, owner[:]...)
	}
	if salt != (Salt{}) {
		name = append(name, salt[:]...)
	}
	return blake3.Sum256(name)
}
