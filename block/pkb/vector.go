package pkb

import (
	"bytes"
	"cmp"
	"slices"
)

// Actor is who counts versions: the first 8 bytes of a member's ID, then 8
// random bytes for the incarnation.
type Actor [16]byte

// Dot names one change: an actor, and that actor's count of its changes to any inode.
type Dot struct {
	_     struct{} `cbor:",toarray"`
	Actor Actor
	N     uint64
}

// Compare orders dots arbitrarily, but alike on every node.
func (d Dot) Compare(o Dot) int {
	return cmp.Or(bytes.Compare(d.Actor[:], o.Actor[:]), cmp.Compare(d.N, o.N))
}

// Vector is a version vector: each actor's latest dot, sorted by actor. It is
// never changed in place.
type Vector []Dot

func (v Vector) find(actor Actor) (int, bool) {
	return slices.BinarySearchFunc(v, actor, func(d Dot, a Actor) int { return bytes.Compare(d.Actor[:], a[:]) })
}

// Covers reports whether the change d is part of v's history. Every vector covers the zero dot.
func (v Vector) Covers(d Dot) bool {
	i, found := v.find(d.Actor)
	return d.N == 0 || found && v[i].N >= d.N
}

// Count returns an actor's latest count, or 0.
func (v Vector) Count(actor Actor) uint64 {
	if i, found := v.find(actor); found {
		return v[i].N
	}
	return 0
}

// Includes reports whether v covers all of o.
func (v Vector) Includes(o Vector) bool {
	return !slices.ContainsFunc(o, func(d Dot) bool { return !v.Covers(d) })
}

// Join returns the least vector that includes v and covers dots.
func (v Vector) Join(dots ...Dot) Vector {
	if v.Includes(dots) {
		return v
	}
	out := slices.Clone(v)
	for _, d := range dots {
		if i, found := out.find(d.Actor); found {
			out[i].N = max(out[i].N, d.N)
		} else if d.N > 0 {
			out = slices.Insert(out, i, d)
		}
	}
	return out
}

func (v Vector) wellFormed() bool {
	for i, d := range v {
		if d.N == 0 || i > 0 && bytes.Compare(v[i-1].Actor[:], d.Actor[:]) >= 0 {
			return false
		}
	}
	return len(v) > 0
}
