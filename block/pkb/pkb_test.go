package pkb

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

var (
	volume   = [32]byte{1}
	ring     = block.Keyring{{Read: block.Secret{2}, Write: block.Secret{3}}}
	inodeKey = NewKey(block.Secret{4})
	member   = NewKey(block.Secret{5}).private
	draft    = Draft{Time: 6, Vector: Vector{{Actor: Actor{7}, N: 1}}, Links: []chb.ID{{8}}, Deleted: true, Body: []byte("a secret name")}
)

func seal(t testing.TB, d Draft) *Version {
	v, err := Writer{volume, member, ring[0], rand.NewChaCha8([32]byte{})}.Seal(inodeKey, d)
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func accept(raw []byte) error {
	v, err := Parse(raw)
	if err != nil {
		return err
	}
	return NewVerifier(volume).Verify(v)
}

func TestRoundTrip(t *testing.T) {
	sealed := seal(t, draft)
	v, err := Parse(sealed.Raw)
	if err != nil || !reflect.DeepEqual(v, sealed) || v.ID != inodeKey.ID() {
		t.Fatalf("got %+v (%v)", v, err)
	}
	body, openErr := v.Open(ring)
	key, keyErr := v.Key(ring)
	got := Draft{Time: v.Time, Vector: v.Vector, Links: v.Links, Deleted: v.Deleted, Body: body}
	if err := errors.Join(accept(v.Raw), openErr, keyErr); err != nil || !reflect.DeepEqual(got, draft) || key.ID() != v.ID {
		t.Errorf("got %+v (%v)", got, err)
	}
	if bytes.Contains(v.Raw, draft.Body) || bytes.Contains(v.Raw, inodeKey.private.Seed()) {
		t.Error("a secret shows")
	}
}

func TestWhatEachKeyOpens(t *testing.T) {
	v, reader := seal(t, draft), block.Keyring{{Read: ring[0].Read}}
	if _, err := v.Open(reader); err != nil {
		t.Errorf("a reader can't read: %v", err)
	}
	if _, err := v.Key(reader); !errors.Is(err, errs.Denied) {
		t.Errorf("a reader unseals the key: %v", err)
	}
	for _, keyless := range []block.Keyring{nil, {{Read: block.Secret{9}, Write: ring[0].Write}}} {
		if _, err := v.Open(keyless); !errors.Is(err, errs.Denied) {
			t.Errorf("without the read key: %v", err)
		}
	}
}

func TestForgeries(t *testing.T) {
	v, forger := seal(t, draft), NewKey(block.Secret{9}).private
	remake := func(change func(*Header), inode, writer ed25519.PrivateKey) []byte {
		header := v.Header
		change(&header)
		unsigned := assemble(header, v.ID, envelope{wire.Encode(header), v.parts.body(), nil})
		return Writer{Volume: volume, Member: writer}.Sign(Unsigned{unsigned, Key{private: inode}})[0].Raw
	}
	later, owner := func(h *Header) { h.Time++ }, inodeKey.private
	salted := v.Header
	salted.Salt[0]++
	if err := accept(remake(later, owner, member)); err != nil {
		t.Fatalf("with both keys: %v", err)
	}
	for name, raw := range map[string][]byte{
		"without the inode's key":  remake(later, forger, member),
		"without the writer's key": remake(later, owner, forger),
		"another PKB's salt":       wire.Encode(envelope{wire.Encode(salted), v.parts.body(), v.parts[2]}),
		"no vector":                remake(func(h *Header) { h.Vector = nil }, owner, member),
		"an actor twice":           remake(func(h *Header) { h.Vector = Vector{{N: 1}, {N: 2}} }, owner, member),
		"another encoding":         append([]byte{0x98, 3}, v.Raw[1:]...),
		"oversized":                make([]byte, MaxSize+1),
	} {
		if err := accept(raw); !errors.Is(err, errs.Corrupt) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if err := accept(remake(func(h *Header) { h.Format = block.Format + 1 }, owner, member)); !errors.Is(err, errs.NewerFormat) {
		t.Errorf("a newer format: got %v", err)
	}
	if err := NewVerifier([32]byte{9}).Verify(v); !errors.Is(err, errs.Corrupt) {
		t.Errorf("in another volume: got %v", err)
	}
	for at := range v.Raw {
		flipped := bytes.Clone(v.Raw)
		if flipped[at] ^= 1; accept(flipped) == nil || accept(v.Raw[:at]) == nil {
			t.Fatalf("damage at byte %d passes", at)
		}
	}
}

func TestSealRefusesAnOversizedBody(t *testing.T) {
	w := Writer{volume, member, ring[0], rand.NewChaCha8([32]byte{})}
	if _, err := w.Seal(inodeKey, Draft{Vector: draft.Vector, Body: make([]byte, MaxSize+1)}); !errors.Is(err, errs.NoSpace) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	genuine, verifier := append(sealBatch(f, 3), seal(f, draft), format1Version(f)), NewVerifier(volume)
	for _, v := range genuine {
		f.Add(v.Raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		v, err := Parse(raw)
		if err != nil {
			return
		}
		_, _ = v.Open(ring)
		_, _ = v.Key(ring)
		same := slices.ContainsFunc(genuine, func(o *Version) bool { return bytes.Equal(o.Raw, raw) })
		if same != slices.ContainsFunc(genuine, func(o *Version) bool { return o.Fingerprint() == v.Fingerprint() }) {
			t.Errorf("other bytes have the fingerprint %x", v.Fingerprint())
		}
		if err := verifier.Verify(v); (err == nil) != same {
			t.Errorf("Verify: %v", err)
		}
	})
}

func TestSigningLaterGivesTheSameVersion(t *testing.T) {
	w := Writer{volume, member, ring[0], rand.NewChaCha8([32]byte{})}
	v, err := w.Encrypt(inodeKey, draft)
	if err == nil {
		v, err = Parse(v.Raw)
	}
	if err != nil || v.Signed() || accept(v.Raw) == nil {
		t.Fatalf("an unsigned version passes for signed (%v)", err)
	}
	if signed := w.Sign(Unsigned{v, inodeKey})[0]; !signed.Signed() || !reflect.DeepEqual(signed, seal(t, draft)) {
		t.Errorf("got %+v", signed)
	}
}
