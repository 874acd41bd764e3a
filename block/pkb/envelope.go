package pkb

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

const (
	nonceSize      = 12
	signaturesSize = 2 * ed25519.SignatureSize
	// maxProofSize is the room that an unsigned version leaves for its proof.
	maxProofSize = signaturesSize + 1 + maxDepth*len(Hash{}) + crc32.Size + 2
)

var (
	errMalformed = errs.New(errs.Corrupt, "malformed version")
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
)

// envelope is the byte strings that a version is stored as: its header, its body and its proof,
// which is empty until it is signed. Format 1 has two signatures in place of the proof.
type envelope []wire.Shared

func (e envelope) header() []byte { return e[0] }
func (e envelope) body() []byte   { return e[1] }
func (e envelope) format1() bool  { return len(e) == 4 }

// openEnvelope takes only the shortest encoding, as no signature of format 1 covers the envelope.
func openEnvelope(raw []byte) (envelope, error) {
	e, size := make(envelope, 0, 4), 1
	if err := wire.Decode(raw, &e); err != nil {
		return nil, err
	}
	for _, part := range e {
		size += encodedSize(part)
	}
	if len(e) != 3 && !e.format1() || size != len(raw) || len(e.body()) < nonceSize {
		return nil, errMalformed
	}
	return e, nil
}

// encodedSize returns the size of a byte string in CBOR.
func encodedSize(part []byte) int {
	const inFirstByte = 23
	switch size := len(part); {
	case size <= inFirstByte:
		return 1 + size
	case size <= math.MaxUint8:
		return 2 + size
	case size <= math.MaxUint16:
		return 3 + size
	default:
		return 5 + size
	}
}

// hashed returns the part of e's encoding that its hash covers. That leaves the proof out,
// so a version stays the same one if it is signed again, in another batch.
func (e envelope) hashed(raw []byte) []byte {
	if e.format1() {
		return raw
	}
	return raw[:len(raw)-encodedSize(e[2])]
}

// format1Message returns what both keys sign in format 1.
func (e envelope) format1Message(volume [32]byte, id ID) []byte {
	header, body := blake3.Sum256(e.header()), blake3.Sum256(e.body())
	return slices.Concat([]byte("p2pfs 1 version"), volume[:], id[:], header[:], body[:])
}

// batchMessage returns what both keys sign for the versions below a Merkle root.
func batchMessage(volume [32]byte, root Hash) []byte {
	return slices.Concat([]byte("p2pfs 2 versions"), volume[:], root[:])
}

// proof is the signatures of a batch, and a version's place in it.
type proof struct {
	inodeSig, writerSig []byte
	path
}

// encode adds a checksum, as the version's hash doesn't show damage here.
func (p proof) encode() []byte {
	out := slices.Concat(p.inodeSig, p.writerSig, []byte{p.sides}, p.hashes)
	return binary.BigEndian.AppendUint32(out, crc32.Checksum(out, castagnoli))
}

func decodeProof(data []byte) (p proof, ok bool) {
	end := len(data) - crc32.Size
	if end <= signaturesSize || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return p, false
	}
	p = proof{data[:ed25519.SignatureSize], data[ed25519.SignatureSize:signaturesSize], path{data[signaturesSize], data[signaturesSize+1 : end]}}
	return p, p.wellFormed()
}

// signed reports whether e has signatures, good or bad. A journal of format 1 has zeros for them.
func (e envelope) signed() bool {
	if e.format1() {
		return !bytes.Equal(e[3], make([]byte, ed25519.SignatureSize))
	}
	return len(e[2]) > 0
}
