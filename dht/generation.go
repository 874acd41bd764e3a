package dht

import (
	"encoding/binary"
	"maps"
	"sync"
	"sync/atomic"

	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// generation is how far a member's disk has got. It is on that disk before any
// peer hears of it, so a disk that doesn't know one of its own has gone back in time.
type generation struct {
	_     struct{} `cbor:",toarray"`
	Run   uint64
	Count uint64 // rises every few seconds while replicas arrive
}

// The records in store.Generations.
const (
	ownRun   = 'o' // + a run: its last count
	peersRun = 'p' // + a member: its generation
	refillAt = 'r' // a refill is due; the value is refill.before
)

func runKey(run uint64) []byte {
	return store.Generations.Key([]byte{ownRun}, binary.BigEndian.AppendUint64(nil, run))
}

// disk is what this node knows of its own disk's age, and of its peers'.
type disk struct {
	refill
	written atomic.Bool // since the last generation

	mu      sync.Mutex
	own     generation // zero until this run's first is durable
	runs    map[uint64]uint64
	peers   map[member.ID]generation
	unsaved map[member.ID]generation
}

func (d *DHT) loadDisk() error {
	k := &d.disk
	k.runs, k.peers, k.unsaved = map[uint64]uint64{}, map[member.ID]generation{}, map[member.ID]generation{}
	k.open()
	err := store.Generations.Each(d.cfg.Store, func(key, value []byte) error {
		var g generation
		switch {
		case len(key) == 0:
		case key[0] == refillAt:
			k.before, _ = binary.Varint(value)
			k.due.Store(!d.routed)
		case wire.Decode(value, &g) != nil: // what is forgotten here costs one refill at most
		case key[0] == ownRun:
			k.runs[g.Run] = g.Count
		case len(key) == 1+len(member.ID{}):
			k.peers[member.ID(key[1:])] = g
		}
		return nil
	})
	k.used = len(k.runs) > 0
	return err
}

func (k *disk) current() generation {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.own
}

func (k *disk) of(id member.ID) generation {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.peers[id]
}

// remember takes a peer's generation, from its reply to a ping that told it was.
func (k *disk) remember(id member.ID, was, now generation) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if now.Run != 0 && k.peers[id] == was {
		k.peers[id], k.unsaved[id] = now, now
	}
}

// examine starts a refill if a peer has known this disk further on than it is. It reports whether that is settled durably.
func (d *DHT) examine(seen generation) bool {
	k := &d.disk
	k.mu.Lock()
	fine := seen.Count <= k.runs[seen.Run] || d.routed
	k.mu.Unlock()
	if fine {
		return true
	}
	var b store.Batch
	b.Set(runKey(seen.Run), wire.Encode(seen))
	if err := d.startRefill(&b); err != nil {
		d.cfg.Log.Error("can't note that this disk is out of date", "err", err)
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.runs[seen.Run] = max(k.runs[seen.Run], seen.Count)
	return true
}

// advanceDisk begins a generation if there is reason to, and saves those of the peers. It has one caller at a time.
func (d *DHT) advanceDisk() error {
	k := &d.disk
	var b store.Batch
	k.mu.Lock()
	next, unsaved := k.own, maps.Clone(k.unsaved)
	k.mu.Unlock()
	if k.written.Swap(false) || next.Run == 0 {
		next = generation{Run: d.cfg.Run, Count: next.Count + 1}
		b.Set(runKey(next.Run), wire.Encode(next))
	}
	for id, g := range unsaved {
		b.Set(store.Generations.Key([]byte{peersRun}, id[:]), wire.Encode(g))
	}
	if b.Empty() {
		return nil
	}
	if err := store.Commit(d.cfg.Store, &b); err != nil {
		k.written.Store(true)
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.own, k.runs[next.Run] = next, max(k.runs[next.Run], next.Count)
	maps.DeleteFunc(k.unsaved, func(id member.ID, g generation) bool { return unsaved[id] == g })
	return nil
}
