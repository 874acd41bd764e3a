package chb

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"
	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/internal/errs"
)

var ours, theirs = block.Keys{Read: block.Secret{1}}, block.Keys{Read: block.Secret{2}}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestRoundTrip(t *testing.T) {
	for _, plain := range [][]byte{nil, []byte("a secret sentence"), make([]byte, MaxPlain), noise(1, MaxPlain)} {
		for _, links := range [][]ID{nil, {{1}, {2}}, make([]ID, MaxLinks)} {
			b, ref := Seal(ours, plain, links)
			got, openErr := Open(ref, b.Data)
			gotLinks, linksErr := Links(b.Data)
			err := errors.Join(openErr, linksErr, Verify(ref.ID, b.Data))
			if err != nil || !bytes.Equal(got, plain) || !slices.Equal(gotLinks, links) || ref.Epoch != ours.Epoch() {
				t.Errorf("%d bytes with %d links: %v", len(plain), len(links), err)
			}
			if len(plain) > 0 && bytes.Contains(b.Data, plain) {
				t.Error("the plaintext shows")
			}
		}
	}
}

func TestEqualDataConvergesWithinAVolumeOnly(t *testing.T) {
	plain := noise(1, 1000)
	b, ref := Seal(ours, plain, nil)
	if _, again := Seal(ours, plain, nil); again != ref {
		t.Error("equal data gave another block")
	}
	_, linked := Seal(ours, plain, []ID{{1}})
	_, foreign := Seal(theirs, plain, nil)
	for _, other := range []Ref{linked, foreign} {
		if _, err := Open(other, b.Data); other.ID == ref.ID || other.Key == ref.Key || !errors.Is(err, errs.Corrupt) {
			t.Errorf("another block shares a name or a key (%v)", err)
		}
	}
}

func TestTheCIDHashesTheStoredBytes(t *testing.T) {
	b, _ := Seal(ours, []byte("x"), nil)
	named, err := cid.Decode(b.ID.String())
	if err != nil {
		t.Fatal(err)
	}
	if summed, err := named.Prefix().Sum(b.Data); err != nil || !summed.Equals(named) {
		t.Errorf("the bytes sum to %s, not %s (%v)", summed, named, err)
	}
}

func TestTampering(t *testing.T) {
	b, ref := Seal(ours, noise(1, 100), []ID{{1}})
	for at := range b.Data {
		flipped := bytes.Clone(b.Data)
		flipped[at] ^= 1
		for _, data := range [][]byte{flipped, b.Data[:at]} {
			if _, err := Open(ref, data); err == nil || Verify(b.ID, data) == nil {
				t.Fatalf("damage at byte %d passes", at)
			}
		}
	}
}

func TestAMatchingHashIsNotEnough(t *testing.T) {
	for want, data := range map[errs.Kind][]byte{
		errs.Corrupt:     append([]byte{block.Format}, make([]byte, MaxSize)...),
		errs.NewerFormat: append([]byte{block.Format + 1}, make([]byte, 100)...),
	} {
		if err := Verify(blake3.Sum256(data), data); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func FuzzBlock(f *testing.F) {
	b, ref := Seal(ours, []byte("plain"), []ID{{1}})
	f.Add(b.Data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := Links(data); (err == nil) != (Verify(blake3.Sum256(data), data) == nil) {
			t.Errorf("Links and Verify disagree: %v", err)
		}
		if _, err := Open(ref, data); (err == nil) != bytes.Equal(data, b.Data) {
			t.Errorf("Open: %v", err)
		}
	})
}
