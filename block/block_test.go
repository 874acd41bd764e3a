package block

import (
	"errors"
	"testing"

	"p2pfs/internal/errs"
)

func TestEveryInputChangesADerivedKey(t *testing.T) {
	seen := map[Secret]bool{}
	for _, key := range []Secret{
		{1}, Secret{1}.Derive("a"), Secret{2}.Derive("a"), Secret{1}.Derive("ab"), Secret{1}.Derive("a", []byte("b")),
	} {
		if seen[key] {
			t.Errorf("%x came twice", key)
		}
		seen[key] = true
	}
}

func TestKeyring(t *testing.T) {
	ring := Keyring{{Read: Secret{1}, Write: Secret{2}}, {Read: Secret{3}, Write: Secret{4}}}
	readers := Keys{Read: ring[0].Read}
	if got, err := ring.Find(readers.Epoch()); err != nil || got != ring[0] || ring.Current() != ring[1] {
		t.Errorf("got %v (%v)", got, err)
	}
	if _, err := ring[:1].Find(ring[1].Epoch()); !errors.Is(err, errs.Denied) {
		t.Errorf("an epoch that isn't held: %v", err)
	}
}
