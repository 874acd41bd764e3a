package blockstore

import (
	"bytes"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/placement"
	"p2pfs/internal/store"
)

var replicaSpaces = [...]store.Space{CHB: store.ReplicaCHB, PKB: store.ReplicaPKB, Past: store.ReplicaPast}

// Summary stands for all the replicas in a range.
type Summary struct {
	_     struct{} `cbor:",toarray"`
	Tag   Tag
	Count int
	Size  int64
}

// replicaIndex records which blocks are held as replicas, and when each arrived.
type replicaIndex struct {
	disk   store.Reader
	limit  int64 // bytes; 0 for no limit
	now    func() time.Time
	stored atomic.Int64

	// The latest stamp of all, of a PKB that changed, and of one that was dropped.
	stamp, changed, dropped atomic.Int64
	recent                  recentLog

	// The CHBs that replicas link, and the versions that keep lists among them name.
	linked, named useSet

	mu        sync.Mutex
	summaries map[placement.Range]Summary
}

func loadReplicas(disk store.Reader, limit int64, now func() time.Time) (*replicaIndex, error) {
	x := &replicaIndex{disk: disk, limit: limit, now: now, summaries: map[placement.Range]Summary{}}
	for _, space := range replicaSpaces {
		err := space.Each(disk, func(key, record []byte) error {
			x.count(decodeItem(key, record), 1)
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("read the index of replicas: %w", err)
		}
	}
	return x, nil
}

// count adds a replica to the totals, or with sign -1 takes it away.
func (x *replicaIndex) count(it Item, sign int) {
	x.stored.Add(int64(sign) * it.Size)
	r := placement.RangeOf(it.Key)
	x.mu.Lock()
	defer x.mu.Unlock()
	sum := x.summaries[r]
	sum.Tag.Mix(it.Tag)
	sum.Count, sum.Size = sum.Count+sign, sum.Size+int64(sign)*it.Size
	x.summaries[r] = sum
}

// Summary returns the summary of a range.
func (x *replicaIndex) Summary(r placement.Range) Summary {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.summaries[r]
}

// TagIn returns the tags of the chosen ranges, mixed into one.
func (x *replicaIndex) TagIn(chosen func(placement.Range) bool) (tag Tag) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for r, sum := range x.summaries {
		if chosen(r) {
			tag.Mix(sum.Tag)
		}
	}
	return tag
}

// Stored returns the bytes held as replicas.
func (x *replicaIndex) Stored() int64 { return x.stored.Load() }

// Room returns how many more bytes of a kind may be held. The others leave a
// reserve for PKBs, so that a full member still votes.
func (x *replicaIndex) Room(kind Kind) int64 {
	const noLimit, maxReserve = 1 << 62, 1 << 30
	switch {
	case x.limit == 0:
		return noLimit
	case kind != PKB:
		return x.limit - min(x.limit/32, maxReserve) - x.Stored()
	}
	return x.limit - x.Stored()
}

// overdraft is how far a full store goes over its limit for inodes and directories
// that can get no majority otherwise. Deletes would wait behind them.
func (x *replicaIndex) overdraft() int64 { return max(x.limit/16, 64<<20) }

// Held returns a block's item, if it is held as a replica.
func (x *replicaIndex) Held(kind Kind, key Key) (Item, bool, error) {
	record, err := x.disk.Get(replicaSpaces[kind].Key(key[:]))
	if record == nil {
		return Item{}, false, err
	}
	return decodeItem(key[:], record), true, nil
}

// List appends to out the replicas in a range whose keys are above after, until it has limit.
func (x *replicaIndex) List(out []Item, kind Kind, r placement.Range, after []byte, limit int) ([]Item, error) {
	space, first := replicaSpaces[kind], r.First()
	from := space.Key(first[:])
	if bytes.Compare(after, first[:]) >= 0 {
		from = space.Key(after, []byte{0})
	}
	to := (space + 1).Key()
	if next := (r + 1).First(); r+1 < placement.Ranges {
		to = space.Key(next[:])
	}
	if len(out) >= limit {
		return out, nil
	}
	err := x.disk.Scan(from, to, func(key, record []byte) bool {
		out = append(out, decodeItem(key[1:], record))
		return len(out) < limit
	})
	return out, err
}

// ListIn is List for all the chosen ranges, in order. It seeks only past the replicas of other ranges.
func (x *replicaIndex) ListIn(kind Kind, chosen func(placement.Range) bool, after []byte, limit int) (out []Item, err error) {
	space := replicaSpaces[kind]
	for r := placement.Range(0); r < placement.Ranges && len(out) < limit && err == nil; r++ {
		if !chosen(r) {
			continue
		}
		first, other := r.First(), placement.Range(placement.Ranges)
		from := space.Key(first[:])
		if bytes.Compare(after, first[:]) >= 0 {
			from = space.Key(after, []byte{0})
		}
		err = x.disk.Scan(from, (space + 1).Key(), func(key, record []byte) bool {
			it := decodeItem(key[1:], record)
			if at := placement.RangeOf(it.Key); !chosen(at) {
				other = at
				return false
			}
			out = append(out, it)
			return len(out) < limit
		})
		r = max(r, other)
	}
	return out, err
}

// PastOf returns up to limit keys of a PKB's past versions that sort after the given one.
func (x *replicaIndex) PastOf(id pkb.ID, after []byte, limit int) ([]Key, error) {
	return listKeys[Key](x.disk, store.ReplicaPast.Key(), id[:inodePrefix], after, limit)
}

// Stamp returns the time for a replica that arrives now. Within one run it never goes back.
func (x *replicaIndex) Stamp() int64 {
	for {
		last := x.stamp.Load()
		if next := max(x.now().UnixNano(), last+1); x.stamp.CompareAndSwap(last, next) {
			return next
		}
	}
}

// Unchanged reports whether no PKB that is held has changed since a Cut.
func (x *replicaIndex) Unchanged(since int64) bool { return since > 0 && x.changed.Load() < since }

// ChangedSince returns the keys of the PKBs that have changed since a Cut, sorted, unless that is too long ago.
func (x *replicaIndex) ChangedSince(cut int64) (keys []Key, known bool) { return x.recent.since(cut) }

// Received returns a channel that is closed when a PKB that is held next changes. It can be listed after the next Cut.
func (x *replicaIndex) Received() <-chan struct{} { return x.recent.grown.Next() }

// Dropped returns the stamp of when a PKB last ceased to be held in this run, or 0.
func (x *replicaIndex) Dropped() int64 { return x.dropped.Load() }

// putReplica records an item with a new stamp, in place of old if that is not nil.
func (x *replicaIndex) putReplica(t *txn, kind Kind, it Item, old *Item) {
	if it.Stamp = x.Stamp(); kind == PKB {
		x.changed.Store(it.Stamp)
		x.recent.add(it)
	}
	if t.batch.Set(replicaSpaces[kind].Key(it.Key[:]), it.encode()); old == nil {
		t.grown += it.Size
	} else if old.Tag == it.Tag && old.Size == it.Size {
		return
	}
	t.onApply(func() {
		if old != nil {
			x.count(*old, -1)
		}
		x.count(it, 1)
	})
}

func (x *replicaIndex) dropReplica(t *txn, it Item) {
	if t.kind == PKB {
		x.dropped.Store(x.Stamp())
	}
	t.batch.Delete(replicaSpaces[t.kind].Key(it.Key[:]))
	t.onApply(func() {
		if x.count(it, -1); t.kind != CHB || it.Linked {
			x.linked.markStale()
		}
		if it.KeepList {
			x.named.markStale()
		}
	})
}
