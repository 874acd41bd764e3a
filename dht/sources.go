package dht

import (
	"sync/atomic"

	"p2pfs/block/chb"
)

// Extra is CHBs that this node can make without the network, though they aren't
// in its store. It must be safe for concurrent use.
type Extra interface {
	// Has reports at once whether Block is likely to succeed.
	Has(id chb.ID) bool
	// Block returns a CHB's stored bytes, or nil. It may read a slow disk.
	Block(id chb.ID) []byte
}

// Amount is a number of CHBs, and their stored size.
type Amount struct {
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
}

// Sources says where the CHBs that a node has read came from.
type Sources struct {
	Local    Amount `json:"local"` // its own replicas and cache
	Seed     Amount `json:"seed"`  // Config.Extra
	Near     Amount `json:"near"`  // near members' caches and seeds
	Replicas Amount `json:"replicas"`
}

type counter struct{ blocks, bytes atomic.Int64 }

func (c *counter) add(data []byte) {
	c.blocks.Add(1)
	c.bytes.Add(int64(len(data)))
}

func (c *counter) amount() Amount { return Amount{c.blocks.Load(), c.bytes.Load()} }

// counters are behind Sources, Stats.Served and Stats.Shared.
type counters struct{ local, seed, near, replicas, served, shared counter }

func (c *counters) sources() Sources {
	return Sources{c.local.amount(), c.seed.amount(), c.near.amount(), c.replicas.amount()}
}

// extra returns a CHB from Config.Extra, verified, or nil.
func (d *DHT) extra(id chb.ID) []byte {
	if d.cfg.Extra == nil || !d.cfg.Extra.Has(id) {
		return nil
	}
	if data := d.cfg.Extra.Block(id); data != nil && d.sound(d.cfg.Self, id, data) {
		return data
	}
	return nil
}
