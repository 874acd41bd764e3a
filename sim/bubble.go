package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
)

// Bubble runs f in virtual time, which moves on whenever all of f's goroutines
// wait. It is for ordinary programs: tests use synctest.Test. Calls may follow
// each other or overlap, but not nest. f must leave no goroutine behind.
//
// A run repeats best on one processor: see docs/simulator.md.
func Bubble(f func()) {
	// synctest asks for a test only to report to it.
	synctest.Test(new(testing.T), func(*testing.T) { f() })
}

// What a stream of randomness is for.
const (
	forIdentity = iota
	forFounding
	forProcess
	forCrash
	forBuckets
	forLink
)

// stream returns randomness that depends on the seed, its purpose and two
// numbers, and so not on how much was drawn elsewhere.
func (w *World) stream(purpose, a, b int) *rand.ChaCha8 {
	var seed [32]byte
	for i, n := range []uint64{w.cfg.Seed, uint64(purpose), uint64(a), uint64(b)} {
		binary.LittleEndian.PutUint64(seed[8*i:], n)
	}
	return rand.NewChaCha8(seed)
}

// entropy is a node's source of randomness. It is safe for concurrent use.
type entropy struct {
	mu     sync.Mutex
	source *rand.ChaCha8
}

func (e *entropy) Read(p []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.source.Read(p)
}
