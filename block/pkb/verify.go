package pkb

import (
	"crypto/ed25519"

	"lukechampine.com/blake3"

	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
)

// goodBytes limits the memory for the signatures that a Verifier has found good, which is enough for about 3,000.
const goodBytes = 1 << 20

// signature is all that goes into one check.
type signature struct {
	key  [32]byte
	root Hash
	sig  [ed25519.SignatureSize]byte
}

// Verifier checks one volume's versions, and each signature of a recent batch only once. It is safe for concurrent use.
type Verifier struct {
	volume [32]byte
	good   *lru.Cache[signature, struct{}]
}

// NewVerifier returns a verifier that has checked nothing yet.
func NewVerifier(volume [32]byte) *Verifier {
	return &Verifier{volume, lru.New[signature, struct{}](goodBytes)}
}

// Verify checks that the inode's key and the writer's both signed v for this
// volume. Whether the writer may write is for the caller to check.
func (c *Verifier) Verify(v *Version) error {
	var good bool
	if e := v.parts; e.format1() {
		message := e.format1Message(c.volume, v.ID)
		good = ed25519.Verify(v.PublicKey[:], message, e[2]) && ed25519.Verify(v.Writer[:], message, e[3])
	} else if p, ok := decodeProof(e[2]); ok {
		root := p.root(v.Hash)
		good = c.check(v.PublicKey, root, p.inodeSig) && c.check(v.Writer, root, p.writerSig)
	}
	if !good {
		return errs.New(errs.Corrupt, "a version of inode %s has a bad signature", v.ID)
	}
	return nil
}

func (c *Verifier) check(key [32]byte, root Hash, sig []byte) bool {
	s := signature{key, root, [ed25519.SignatureSize]byte(sig)}
	if _, known := c.good.Get(s); known {
		return true
	}
	if !ed25519.Verify(key[:], batchMessage(c.volume, root), sig) {
		return false
	}
	c.good.Put(s, struct{}{}, len(key)+len(root)+len(sig))
	return true
}

// Fingerprint is equal for two versions only if all their stored bytes are. So unlike the hash, it can stand for a copy that has been verified.
func (v *Version) Fingerprint() [32]byte {
	if v.parts.format1() {
		return v.Hash
	}
	return blake3.Sum256(append(append(make([]byte, 0, len(v.Hash)+maxProofSize), v.Hash[:]...), v.parts[2]...))
}
