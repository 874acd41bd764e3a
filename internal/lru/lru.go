// Package lru is a cache with a limit in bytes. It imports nothing of the project.
package lru

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Cache drops its least recently used values. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	mu          sync.Mutex
	items       *simplelru.LRU[K, sized[V]]
	used, limit int
}

type sized[V any] struct {
	value V
	size  int
}

// overhead is about what an item costs besides its value.
const overhead = 200

// New returns a cache of up to limit bytes.
func New[K comparable, V any](limit int) *Cache[K, V] {
	c := &Cache[K, V]{limit: limit}
	// This fails only for a count below 1.
	c.items, _ = simplelru.NewLRU(math.MaxInt, func(_ K, it sized[V]) { c.used -= it.size })
	return c
}

// Get returns the value at key.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	it, ok := c.items.Get(key)
	return it.value, ok
}

// Put sets the value at key, which takes size bytes. One that can't fit isn't kept, and pushes no other out.
func (c *Cache[K, V]) Put(key K, value V, size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.items.Remove(key)
	if size+overhead > c.limit {
		return
	}
	c.items.Add(key, sized[V]{value, size + overhead})
	for c.used += size + overhead; c.used > c.limit; {
		c.items.RemoveOldest()
	}
}

// Remove drops the value at key.
func (c *Cache[K, V]) Remove(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.items.Remove(key)
}
