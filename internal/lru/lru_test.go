package lru

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCacheKeepsTheLatestThatFit(t *testing.T) {
	const limit = 10 * overhead
	type entry struct{ key, value, size int }
	var model []entry // the most recently used first
	c, r := New[int, int](limit), rand.New(rand.NewPCG(1, 0))
	for step := range 5000 {
		key, old := r.IntN(12), entry{}
		i := slices.IndexFunc(model, func(e entry) bool { return e.key == key })
		if i >= 0 {
			old = model[i]
			model = slices.Delete(model, i, i+1)
		}
		switch r.IntN(8) {
		case 0:
			c.Remove(key)
		case 1: // what can never fit pushes out only the value that it replaces
			c.Put(key, step, limit)
		case 2, 3, 4:
			size := r.IntN(3 * overhead)
			c.Put(key, step, size)
			model = slices.Insert(model, 0, entry{key, step, size + overhead})
		default:
			if got, ok := c.Get(key); ok != (i >= 0) || got != old.value {
				t.Fatalf("step %d: got %d, %v; want %v", step, got, ok, old)
			} else if ok {
				model = slices.Insert(model, 0, old)
			}
		}
		used := 0
		model = slices.DeleteFunc(model, func(e entry) bool {
			used += e.size
			return used > limit
		})
	}
}
