package pkb

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/internal/wire"
)

// encryptBatch returns versions of different PKBs, which have two key pairs between them.
func encryptBatch(t testing.TB, count int) (Writer, []Unsigned) {
	w, pairs := Writer{volume, member, ring[0], rand.NewChaCha8([32]byte{})}, []Key{inodeKey, NewKey(block.Secret{10})}
	batch := make([]Unsigned, count)
	for i := range batch {
		key := pairs[i%2].Salted(Salt{1, byte(i)})
		v, err := w.Encrypt(key, draft)
		if batch[i] = (Unsigned{v, key}); err != nil {
			t.Fatal(err)
		}
	}
	return w, batch
}

func sealBatch(t testing.TB, count int) []*Version {
	w, batch := encryptBatch(t, count)
	return w.Sign(batch...)
}

func parse(t testing.TB, parts ...wire.Shared) *Version {
	v, err := Parse(wire.Encode(parts))
	if err != nil {
		t.Fatal(err)
	}
	return v
}

// format1Version follows docs/format.md, and not the code that reads it.
func format1Version(t testing.TB) *Version {
	e, id := seal(t, draft).parts, inodeKey.ID()
	header, body := blake3.Sum256(e[0]), blake3.Sum256(e[1])
	message := slices.Concat([]byte("p2pfs 1 version"), volume[:], id[:], header[:], body[:])
	return parse(t, e[0], e[1], ed25519.Sign(inodeKey.private, message), ed25519.Sign(member, message))
}

func TestEachVersionOfABatchVerifiesByItself(t *testing.T) {
	for _, count := range []int{1, 2, 3, 7, maxBatch, maxBatch + 5} {
		w, batch := encryptBatch(t, count)
		ids, signatures := map[ID]bool{}, map[string]bool{}
		for i, v := range w.Sign(batch...) {
			parsed := parse(t, v.parts...)
			key, err := parsed.Key(ring)
			if err != nil || accept(v.Raw) != nil || key.ID() != v.ID || parsed.ID != v.ID || len(v.Raw) > len(batch[i].Raw)+maxProofSize {
				t.Fatalf("version %d of %d: %v, %v", i, count, err, accept(v.Raw))
			}
			if alone := w.Sign(batch[i])[0]; alone.Hash != v.Hash || parsed.Hash != v.Hash {
				t.Fatalf("version %d of %d has another hash if it is signed alone", i, count)
			}
			p, _ := decodeProof(v.parts[2])
			ids[v.ID], signatures[string(p.inodeSig)], signatures[string(p.writerSig)] = true, true, true
		}
		if most := 3 * ((count + maxBatch - 1) / maxBatch); len(ids) != count || len(signatures) > most {
			t.Errorf("%d versions have %d IDs and %d signatures", count, len(ids), len(signatures))
		}
	}
}

func TestTheTreeIsThatOfTheFormat(t *testing.T) {
	hash := func(prefix byte, parts ...[]byte) []byte {
		sum := blake3.Sum256(append([]byte{prefix}, slices.Concat(parts...)...))
		return sum[:]
	}
	v := sealBatch(t, 3)
	leaf := func(i int) []byte { return hash(0, v[i].Hash[:]) }
	left := hash(1, leaf(0), leaf(1))
	message, got := slices.Concat([]byte("p2pfs 2 versions"), volume[:], hash(1, left, leaf(2))), v[2].parts[2]
	want := slices.Concat(ed25519.Sign(inodeKey.private, message), ed25519.Sign(member, message), []byte{1}, left)
	if !bytes.Equal(got[:len(got)-4], want) || v[2].Hash != blake3.Sum256(v[2].Raw[:len(v[2].Raw)-len(got)-2]) {
		t.Errorf("got the proof %x, want %x", got, want)
	}
}

func TestAKnownBatchProvesNoOtherVersion(t *testing.T) {
	batch, verifier := sealBatch(t, 4), NewVerifier(volume)
	for _, v := range batch {
		if err := verifier.Verify(v); err != nil {
			t.Fatal(err)
		}
	}
	v := batch[0]
	genuine, _ := decodeProof(v.parts[2])
	other, _ := decodeProof(batch[1].parts[2])
	for name, p := range map[string]proof{
		"another version's path":          {genuine.inodeSig, genuine.writerSig, other.path},
		"another inode key's signature":   {other.inodeSig, genuine.writerSig, genuine.path},
		"the writer's signature for both": {genuine.writerSig, genuine.writerSig, genuine.path},
		"the inode's signature for both":  {genuine.inodeSig, genuine.inodeSig, genuine.path},
		"other sides":                     {genuine.inodeSig, genuine.writerSig, path{1, genuine.hashes}},
		"a side without a hash":           {genuine.inodeSig, genuine.writerSig, path{4, genuine.hashes}},
		"a part of a hash":                {genuine.inodeSig, genuine.writerSig, path{0, append(bytes.Clone(genuine.hashes), 0)}},
		"no path":                         {genuine.inodeSig, genuine.writerSig, path{}},
	} {
		forged, err := Parse(wire.Encode(envelope{v.parts[0], v.parts[1], p.encode()}))
		if err == nil && (verifier.Verify(forged) == nil || forged.Fingerprint() == v.Fingerprint()) {
			t.Errorf("%s passes", name)
		}
	}
	if verifier.Verify(parse(t, v.parts[0], batch[2].parts[1], v.parts[2])) == nil {
		t.Error("another body passes")
	}
}

// Replicas find rot by the hash, without verifying signatures.
func TestDamageShowsInTheHashOrFailsParse(t *testing.T) {
	v := sealBatch(t, 4)[0]
	for bit := range 8 * len(v.Raw) {
		flipped := bytes.Clone(v.Raw)
		flipped[bit/8] ^= 1 << (bit % 8)
		if got, err := Parse(flipped); err == nil && got.Hash == v.Hash {
			t.Fatalf("damage at byte %d doesn't show", bit/8)
		}
	}
}

func TestVersionsOfFormat1VerifyAndKeepTheirHashes(t *testing.T) {
	v, zeros := format1Version(t), make([]byte, ed25519.SignatureSize)
	if err := accept(v.Raw); err != nil || v.Hash != blake3.Sum256(v.Raw) {
		t.Fatalf("got the hash %x (%v)", v.Hash, err)
	}
	for at := range v.Raw {
		flipped := bytes.Clone(v.Raw)
		if flipped[at] ^= 1; accept(flipped) == nil {
			t.Fatalf("damage at byte %d passes", at)
		}
	}
	w, batch := encryptBatch(t, 2)
	journalled := parse(t, v.parts[0], v.parts[1], zeros, zeros)
	signed := w.Sign(batch[0], Unsigned{journalled, inodeKey}, batch[1])
	if journalled.Signed() || !bytes.Equal(signed[1].Raw, v.Raw) || signed[1].Hash != v.Hash || accept(signed[2].Raw) != nil {
		t.Errorf("a journal's version became %x", signed[1].Raw)
	}
}
