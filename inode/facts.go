package inode

import (
	"bytes"
	"cmp"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/internal/wire"
)

// Stamp says which change something came from, and when that was.
type Stamp struct {
	Dot  pkb.Dot
	Time int64 // nanoseconds since 1970
}

// Compare orders stamps by time, and alike on every node.
func (s Stamp) Compare(o Stamp) int { return cmp.Or(cmp.Compare(s.Time, o.Time), s.Dot.Compare(o.Dot)) }

// Fact is a value that one change added to an inode. It is never edited, only
// removed, so it keeps its encoding, with any fields that this build doesn't know.
type Fact[T any] struct {
	Stamp
	Value T
	raw   wire.Raw
}

type storedFact struct {
	_     struct{} `cbor:",toarray"`
	Actor pkb.Actor
	N     uint64
	Time  int64
	Value wire.Raw
}

// MarshalCBOR returns the fact's stored form.
func (f Fact[T]) MarshalCBOR() ([]byte, error) {
	return wire.Encode(storedFact{Actor: f.Dot.Actor, N: f.Dot.N, Time: f.Time, Value: f.raw}), nil
}

// UnmarshalCBOR reads the fact's stored form.
func (f *Fact[T]) UnmarshalCBOR(data []byte) error {
	if stamp, value, ok := cutStamp(data); ok {
		f.Stamp, f.raw = stamp, bytes.Clone(value)
		return wire.Decode(f.raw, &f.Value)
	}
	var s storedFact
	if err := wire.Decode(data, &s); err != nil {
		return err
	}
	f.Stamp, f.raw = Stamp{pkb.Dot{Actor: s.Actor, N: s.N}, s.Time}, s.Value
	return wire.Decode(s.Value, &f.Value)
}

// cutStamp reads the start of a stored fact, if that is as writers usually make it.
func cutStamp(data []byte) (s Stamp, value []byte, ok bool) {
	rest, ok := bytes.CutPrefix(data, []byte("\x84\x50")) // an array of four, and 16 bytes
	if !ok || len(rest) < len(s.Dot.Actor) {
		return s, nil, false
	}
	count, rest, ok := wire.CutUint(rest[copy(s.Dot.Actor[:], rest):])
	time, value, timed := wire.CutUint(rest)
	s.Dot.N, s.Time = count, int64(time)
	return s, value, ok && timed && s.Time >= 0
}

// Same reports whether f and o are one fact.
func (f Fact[T]) Same(o Fact[T]) bool { return f.Stamp == o.Stamp && f.SameValue(o) }

// SameValue reports whether f and o say the same, whoever said it.
func (f Fact[T]) SameValue(o Fact[T]) bool { return bytes.Equal(f.raw, o.raw) }

// Facts is a set of facts, the latest first. It is never changed in place.
// Where one value is wanted, the latest holds, and the others are concurrent.
type Facts[T any] []Fact[T]

// Only returns the set that holds just value.
func Only[T any](at Stamp, value T) Facts[T] {
	return Facts[T]{{Stamp: at, Value: value, raw: wire.Encode(value)}}
}

// Latest returns the value that holds, or the zero value.
func (s Facts[T]) Latest() (value T) {
	if len(s) > 0 {
		return s[0].Value
	}
	return value
}

// With returns s and value.
func (s Facts[T]) With(at Stamp, value T) Facts[T] { return s.union(Only(at, value)) }

// Without returns the facts for which drop is false.
func (s Facts[T]) Without(drop func(Fact[T]) bool) Facts[T] {
	return slices.DeleteFunc(slices.Clone(s), drop)
}

// Has reports whether f is in s.
func (s Facts[T]) Has(f Fact[T]) bool { return slices.ContainsFunc(s, f.Same) }

// priority orders facts before their stamps do, if their values have one.
func (f *Fact[T]) priority() int64 {
	if v, ok := any(&f.Value).(interface{ priority() int64 }); ok {
		return v.priority()
	}
	return 0
}

func (s Facts[T]) union(o Facts[T]) Facts[T] {
	out := slices.Concat(s, o)
	slices.SortFunc(out, func(a, b Fact[T]) int {
		return cmp.Or(cmp.Compare(b.priority(), a.priority()), b.Compare(a.Stamp), bytes.Compare(a.raw, b.raw))
	})
	return slices.CompactFunc(out, Fact[T].Same)
}

// merge is the one rule by which all of an inode merges: a fact stays unless
// the other side has seen its change and no longer has it.
func merge[T any](a Facts[T], aSeen pkb.Vector, b Facts[T], bSeen pkb.Vector) Facts[T] {
	return a.Without(func(f Fact[T]) bool { return bSeen.Covers(f.Dot) && !b.Has(f) }).
		union(b.Without(func(f Fact[T]) bool { return aSeen.Covers(f.Dot) && !a.Has(f) }))
}
