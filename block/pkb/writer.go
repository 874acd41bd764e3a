package pkb

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"slices"
	"sync"

	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/internal/compress"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// Draft is what a writer puts into a version.
type Draft struct {
	Format  uint64 // that a reader needs, if above the base format
	Time    int64
	Vector  Vector
	Links   []chb.ID
	Deleted bool
	Body    []byte
}

// Writer is a member that makes versions.
type Writer struct {
	Volume [32]byte
	Member ed25519.PrivateKey
	Keys   block.Keys
	Rand   io.Reader
}

// Seal encrypts and signs a version of key's PKB.
func (w Writer) Seal(key Key, d Draft) (*Version, error) {
	v, err := w.Encrypt(key, d)
	if err != nil {
		return nil, err
	}
	return w.Sign(Unsigned{v, key})[0], nil
}

// scratches have room for most bodies, which the envelope copies.
var scratches = sync.Pool{New: func() any { return new([16 << 10]byte) }}

// Encrypt is the first half of Seal. Its result has no proof, and zeros for its hash.
func (w Writer) Encrypt(key Key, d Draft) (*Version, error) {
	id := key.ID()
	var nonce [nonceSize]byte
	if _, err := io.ReadFull(w.Rand, nonce[:]); err != nil {
		return nil, fmt.Errorf("draw a nonce: %w", err)
	}
	header := Header{
		Format: max(block.BaseFormat, d.Format), PublicKey: key.public(), Epoch: w.Keys.Epoch(),
		Writer: [32]byte(w.Member[ed25519.SeedSize:]),
		Time:   d.Time, Vector: d.Vector, Links: d.Links, Deleted: d.Deleted, Owner: key.owner, Salt: key.salt,
		// This key only ever encrypts the one seed, so a fixed nonce is safe.
		SealedKey: keyCipher(w.Keys, id).AEAD().Seal(nil, make([]byte, nonceSize), key.private.Seed(), nil),
	}
	if header.Owned() || header.Salt != (Salt{}) {
		header.Format = max(header.Format, qualifiedFormat)
	}
	encoded := wire.Encode(header)
	scratch := scratches.Get().(*[16 << 10]byte)
	defer scratches.Put(scratch)
	packed := compress.PackPadded(append(scratch[:0], nonce[:]...), d.Body)
	body := bodyCipher(w.Keys, id).AEAD().Seal(packed[:nonceSize], nonce[:], packed[nonceSize:], encoded)
	v := assemble(header, id, envelope{encoded, body, nil})
	if len(v.Raw)+maxProofSize > MaxSize || len(d.Body) > MaxSize {
		return nil, errs.New(errs.NoSpace, "inode %s would pass %d bytes", id, MaxSize)
	}
	return v, nil
}

// assemble returns the version that has e's parts, without its hash. It points them into its own bytes.
func assemble(header Header, id ID, e envelope) *Version {
	size := 1
	for _, part := range e {
		size += encodedSize(part)
	}
	raw, end := wire.Append(make([]byte, 0, size), e), 1
	for i, part := range e {
		end += encodedSize(part)
		e[i] = raw[end-len(part) : end : end]
	}
	return &Version{Header: header, ID: id, Raw: raw, parts: e}
}

// Unsigned is a result of Encrypt, or what Parse makes of one, with its PKB's key.
type Unsigned struct {
	*Version
	Key Key
}

// Sign is the second half of Seal. Versions that are signed together share signatures, which makes
// them cheaper to verify too. A version gets the same hash however often and with whichever others it is signed.
func (w Writer) Sign(versions ...Unsigned) []*Version {
	signed := make([]*Version, len(versions))
	var batched []int
	for i, u := range versions {
		if u.parts.format1() {
			signed[i] = w.signFormat1(u)
		} else {
			batched = append(batched, i)
		}
	}
	for batch := range slices.Chunk(batched, maxBatch) {
		hashes, paths := make([]Hash, len(batch)), make([]path, len(batch))
		for n, i := range batch {
			if u := versions[i]; u.Hash != (Hash{}) {
				hashes[n] = u.Hash
			} else {
				hashes[n] = blake3.Sum256(u.parts.hashed(u.Raw))
			}
		}
		message := batchMessage(w.Volume, buildTree(hashes, paths))
		writerSig, inodeSigs := ed25519.Sign(w.Member, message), map[[32]byte][]byte{}
		for n, i := range batch {
			u := versions[i]
			public := u.Key.public()
			if inodeSigs[public] == nil {
				inodeSigs[public] = ed25519.Sign(u.Key.private, message)
			}
			p := proof{inodeSigs[public], writerSig, paths[n]}
			signed[i] = assemble(u.Header, u.ID, envelope{u.parts.header(), u.parts.body(), p.encode()})
			signed[i].Hash = hashes[n]
		}
	}
	return signed
}

// signFormat1 is for a version in a journal of format 1, which replicas may have with these very signatures.
func (w Writer) signFormat1(u Unsigned) *Version {
	message := u.parts.format1Message(w.Volume, u.ID)
	v := assemble(u.Header, u.ID, envelope{u.parts.header(), u.parts.body(), ed25519.Sign(u.Key.private, message), ed25519.Sign(w.Member, message)})
	v.Hash = blake3.Sum256(v.Raw)
	return v
}
