package blockstore

import (
	"encoding/binary"
	"sync/atomic"

	"p2pfs/internal/store"
)

// Inodes get this part of the cache to themselves, so that one large file can't push them all out.
const inodeShare = 8

// cache records the blocks that are here without being replicas. Each kind has a queue: a block
// takes a position when it is written, and the lowest is evicted first, so reads cost no write.
//
// The pinned set is the blocks of pinned trees. One that is no replica is cached at
// position 0, outside the queues, which get the room that is left.
type cache struct {
	size    int64
	stamp   func() int64
	queues  [len(Kinds)]queue
	pinned  atomic.Int64 // bytes at position 0
	lost    atomic.Int64 // see PinsLost
	hasPins atomic.Bool
}

type queue struct {
	bytes atomic.Int64
	// These need the kind's writer lock.
	limit          int64  // while nothing is pinned
	oldest, newest uint64 // no block has a position outside them
}

// cacheEntry is a cached block's record. Only a PKB's has a stamp.
type cacheEntry struct {
	position    uint64
	size, stamp int64
}

func decodeEntry(record []byte) cacheEntry {
	position, n := binary.Uvarint(record)
	e := cacheEntry{position: position}
	readVarints(record[max(n, 0):], &e.size, &e.stamp)
	return e
}

func cachedKey(kind Kind, key Key) []byte { return kindKey(store.Cached, kind, key[:]) }
func pinKey(kind Kind, key Key) []byte    { return kindKey(store.PinnedSet, kind, key[:]) }

func positionKey(kind Kind, position uint64) []byte {
	return kindKey(store.CacheQueue, kind, binary.BigEndian.AppendUint64(nil, position))
}

func loadCache(disk store.Reader, size int64, stamp func() int64) (*cache, error) {
	c := &cache{size: size, stamp: stamp}
	c.queues[CHB].limit, c.queues[PKB].limit = size-size/inodeShare, size/inodeShare
	pins, err := listKeys[Key](disk, store.PinnedSet.Key(), nil, nil, 1)
	if err != nil {
		return nil, err
	}
	c.hasPins.Store(len(pins) > 0)
	return c, store.Cached.Each(disk, func(key, record []byte) error {
		kind, e := Kind(key[0]), decodeEntry(record)
		c.queues[kind].newest = max(c.queues[kind].newest, e.position)
		c.counter(kind, e.position).Add(e.size)
		return nil
	})
}

// Cached returns the bytes that are here only as cache.
func (c *cache) Cached() int64 { return c.queues[CHB].bytes.Load() + c.queues[PKB].bytes.Load() }

// PinnedBytes returns the bytes that are here only because they are pinned, and the most that there may be.
func (c *cache) PinnedBytes() (bytes, limit int64) { return c.pinned.Load(), c.size }

// PinsLost counts the times that a pinned block has been dropped, or has found no room.
func (c *cache) PinsLost() int64 { return c.lost.Load() }

// HasPins reports whether any block may be pinned.
func (c *cache) HasPins() bool { return c.hasPins.Load() }

func (c *cache) isPinned(t *txn, key Key) bool {
	return c.HasPins() && t.get(pinKey(t.kind, key)) != nil
}

// counter returns the total that a block at some position counts in.
func (c *cache) counter(kind Kind, position uint64) *atomic.Int64 {
	if position == 0 {
		return &c.pinned
	}
	return &c.queues[kind].bytes
}

// addToCache caches a block whose bytes are stored.
func (c *cache) addToCache(t *txn, key Key, size int64) { c.place(t, key, size, c.isPinned(t, key)) }

// place puts a block at the end of its queue, or with pin outside it if there is room.
func (c *cache) place(t *txn, key Key, size int64, pin bool) {
	before := t.pinnedGrown
	c.uncache(t, key)
	var position uint64
	// A PKB that is pinned already always takes a change.
	if stays := t.pinnedGrown < before; pin && (stays || c.pinned.Load()+t.pinnedGrown+size <= c.size) {
		t.pinnedGrown += size
	} else {
		if pin {
			c.lost.Add(1)
		}
		c.queues[t.kind].newest++
		position = c.queues[t.kind].newest
		t.batch.Set(positionKey(t.kind, position), key[:])
	}
	record := binary.AppendVarint(binary.AppendUvarint(nil, position), size)
	if t.kind == PKB {
		record = binary.AppendVarint(record, c.stamp())
	}
	t.batch.Set(cachedKey(t.kind, key), record)
	t.onApply(func() { c.counter(t.kind, position).Add(size) })
}

// uncache removes a block's entry, if it has one, and returns its size.
func (c *cache) uncache(t *txn, key Key) int64 {
	if c.queues[t.kind].newest == 0 && c.pinned.Load() == 0 {
		return 0 // nothing has been cached, as is usual on a member that holds every block
	}
	record := t.get(cachedKey(t.kind, key))
	if record == nil {
		return 0
	}
	e := decodeEntry(record)
	if t.batch.Delete(cachedKey(t.kind, key)); e.position == 0 {
		t.pinnedGrown -= e.size
	} else {
		t.batch.Delete(positionKey(t.kind, e.position))
	}
	t.onApply(func() { c.counter(t.kind, e.position).Add(-e.size) })
	return e.size
}

// excess returns by how many bytes a queue is too long. The pinned set takes from each in proportion.
func (c *cache) excess(kind Kind) int64 {
	q, taken := &c.queues[kind], c.pinned.Load()
	if kind == PKB {
		taken /= inodeShare
	} else {
		taken -= taken / inodeShare
	}
	return q.bytes.Load() - max(q.limit-taken, 0)
}

// evictExcess takes the oldest blocks out of a queue that is too long, and returns them.
func (c *cache) evictExcess(t *txn) (evicted []Key) {
	q := &c.queues[t.kind]
	excess, oldest := c.excess(t.kind), q.oldest
	t.ok(t.disk.Scan(positionKey(t.kind, oldest), positionKey(t.kind, q.newest+1), func(position, key []byte) bool {
		oldest, evicted = binary.BigEndian.Uint64(position[2:]), append(evicted, Key(key))
		excess -= c.uncache(t, Key(key))
		return excess > 0 && t.err == nil
	}))
	t.onApply(func() { q.oldest = oldest })
	return evicted
}
