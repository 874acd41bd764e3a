package inode

import (
	"math"
	"reflect"
	"testing"

	"p2pfs/block/pkb"
	"p2pfs/inode/btree"
	"p2pfs/internal/wire"
)

// The shortcuts for usual facts and entries must read what the library does.
func FuzzEntries(f *testing.F) {
	for _, n := range []int64{0, 23, 24, 256, 1 << 16, 1 << 32, math.MaxInt64, -1} {
		at, e := Stamp{pkb.Dot{Actor: pkb.Actor{1, 15: 2}, N: uint64(n)}, n}, Entry{ID: pkb.ID{3, 31: 4}, Type: uint32(n)}
		data := wire.Encode(Only(at, e))
		if _, ok := plainEntry(data); ok != (n >= 0) {
			f.Errorf("the shortcut takes %x: %v", data, ok)
		}
		f.Add(data)
		f.Add(data[:len(data)-1])
		f.Add(append(data, 0))
		f.Add(wire.Encode(Only(at, e).With(at, Entry{Database: true})))
		f.Add(wire.Encode([][]any{{at.Dot.Actor, n, uint64(n), map[int]any{1: e.ID, 2: uint64(n)}}}))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var stored []storedFact
		wantErr := wire.Decode(data, &stored)
		want := make(Facts[Entry], len(stored))
		for i := 0; i < len(stored) && wantErr == nil; i++ {
			s := stored[i]
			want[i].Stamp, want[i].raw = Stamp{pkb.Dot{Actor: s.Actor, N: s.N}, s.Time}, s.Value
			wantErr = wire.Decode(s.Value, &want[i].Value)
		}
		got, err := entriesOf(btree.Item{Value: data})
		if len(data) > 0 && (err == nil) != (wantErr == nil) || err == nil && len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v (%v), want %+v (%v)", got, err, want, wantErr)
		}
	})
}
