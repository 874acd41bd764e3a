package pkb

import (
	"bytes"
	"crypto/ed25519"

	"lukechampine.com/blake3"

	"p2pfs/internal/wire"
)

var unsigned [ed25519.SignatureSize]byte

// Signed reports whether v has signatures, good or bad.
func (v *Version) Signed() bool { return !bytes.HasSuffix(v.Raw, unsigned[:]) }

// Sign is the second half of Seal. It gives the same bytes however often it is done.
func (w Writer) Sign(key Key, v *Version) *Version {
	e, _ := v.envelope() // every Version has been encoded or parsed
	message := e.signed(w.Volume, v.ID)
	e.InodeSig, e.WriterSig = ed25519.Sign(key.private, message), ed25519.Sign(w.Member, message)
	raw := wire.Encode(e)
	return &Version{Header: v.Header, ID: v.ID, Hash: blake3.Sum256(raw), Raw: raw}
}
