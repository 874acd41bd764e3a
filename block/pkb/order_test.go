package pkb

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const actors = 3

// counts is the model of a vector.
type counts [actors]uint64

func randomCounts(r *rand.Rand) counts { return counts{r.Uint64N(3), r.Uint64N(3), r.Uint64N(3)} }

func (c counts) vector() (v Vector) {
	for actor, n := range c {
		if n > 0 {
			v = append(v, Dot{Actor: Actor{byte(actor)}, N: n})
		}
	}
	return v
}

func (c counts) join(o counts) counts {
	return counts{max(c[0], o[0]), max(c[1], o[1]), max(c[2], o[2])}
}

// jumble returns items in a random order, some of them twice.
func jumble[T any](r *rand.Rand, items []T) []T {
	out := slices.Concat(items, items[:r.IntN(len(items)+1)])
	r.Shuffle(len(out), func(i, j int) { out[i], out[j] = out[j], out[i] })
	return out
}

func TestJoinIgnoresOrderAndRepetition(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		a, b, c := randomCounts(r), randomCounts(r), randomCounts(r)
		start, want := a.vector(), a.join(b).join(c).vector()
		dots := jumble(r, slices.Concat(b.vector(), c.vector(), Vector{{Actor: Actor{9}}}))
		split := r.IntN(len(dots) + 1)
		if got := start.Join(dots[:split]...).Join(dots[split:]...); !slices.Equal(got, want) {
			t.Fatalf("%v and %v give %v", a, dots, got)
		}
		if !slices.Equal(start, a.vector()) {
			t.Fatalf("Join changed %v in place", a)
		}
		if start.Includes(b.vector()) != (a.join(b) == a) {
			t.Fatalf("Includes is wrong for %v and %v", a, b)
		}
	}
}

func TestAddIgnoresOrderAndRepetition(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		models := make([]counts, 1+r.IntN(8))
		var versions, want []*Version
		var all counts
		for i := range models {
			models[i] = randomCounts(r)
			all = all.join(models[i])
			versions = append(versions, &Version{Header: Header{Time: r.Int64N(3), Vector: models[i].vector()}, Hash: Hash{byte(i)}})
		}
		for i, m := range models {
			if !slices.ContainsFunc(models, func(o counts) bool { return o != m && o.join(m) == o }) {
				want = append(want, versions[i])
			}
		}
		slices.SortFunc(want, func(a, b *Version) int { return int(b.Time-a.Time)*256 + int(b.Hash[0]) - int(a.Hash[0]) })

		var got Siblings
		for _, v := range jumble(r, versions) {
			before := slices.Clone(got)
			next, news := got.Add(v)
			if !slices.Equal(got, before) || news == slices.Equal(next, before) {
				t.Fatalf("%v: Add changed its receiver, or misreported news", models)
			}
			got = next
		}
		atOnce, _ := Siblings{}.Add(jumble(r, versions)...)
		if !slices.Equal(got, want) || !slices.Equal(atOnce, want) || !slices.Equal(got.Vector(), all.vector()) {
			t.Fatalf("%v: got %v, want %v", models, got.Hashes(), Siblings(want).Hashes())
		}
	}
}
