package shelf

import (
	"encoding/binary"

	"p2pfs/internal/store"
)

// The cache is a queue: each block takes a turn when it is written, and the
// lowest turn goes first. Reads cost no write that way.

func (r *rack) cachedKey(key Key) []byte { return store.Cached.Key([]byte{byte(r.kind)}, key[:]) }

func (r *rack) turnKey(turn uint64) []byte {
	return store.CacheQueue.Key([]byte{byte(r.kind)}, binary.BigEndian.AppendUint64(nil, turn))
}

func cachedOf(record []byte) (turn uint64, size int64) {
	turn, n := binary.Uvarint(record)
	size, _ = binary.Varint(record[max(n, 0):])
	return turn, size
}

func (s *Shelf) loadCache() error {
	return store.Cached.Each(s.store, func(key, record []byte) error {
		r := &s.racks[key[0]]
		turn, size := cachedOf(record)
		r.newest = max(r.newest, turn)
		r.cached.Add(size)
		return nil
	})
}

// cache puts a block whose bytes are stored at the end of the queue.
func (c *change) cache(key Key, size int64) {
	c.uncache(key)
	c.rack.newest++
	record := binary.AppendVarint(binary.AppendUvarint(nil, c.rack.newest), size)
	if c.rack.kind == PKB {
		record = binary.AppendVarint(record, c.Stamp())
	}
	c.batch.Set(c.rack.cachedKey(key), record)
	c.batch.Set(c.rack.turnKey(c.rack.newest), key[:])
	c.then = append(c.then, func() { c.rack.cached.Add(size) })
}

// uncache takes a block out of the queue, if it is there, and returns its size.
func (c *change) uncache(key Key) int64 {
	record, err := c.store.Get(c.rack.cachedKey(key))
	if !c.ok(err) || record == nil {
		return 0
	}
	turn, size := cachedOf(record)
	c.batch.Delete(c.rack.cachedKey(key))
	c.batch.Delete(c.rack.turnKey(turn))
	c.then = append(c.then, func() { c.rack.cached.Add(-size) })
	return size
}

// trim evicts until the cache is within its limit.
func (c *change) trim() {
	excess, oldest := c.rack.cached.Load()-c.rack.cacheLimit, c.rack.oldest
	c.ok(c.store.Scan(c.rack.turnKey(oldest), c.rack.turnKey(c.rack.newest+1), func(turn, key []byte) bool {
		oldest = binary.BigEndian.Uint64(turn[2:])
		excess -= c.uncache(Key(key))
		c.erase(Key(key))
		return excess > 0 && c.err == nil
	}))
	c.then = append(c.then, func() { c.rack.oldest = oldest })
}
