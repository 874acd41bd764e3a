package consistency

import "sync/atomic"

// Hits counts how a node's caches in memory have served its reads.
type Hits struct {
	InodeHits, InodeMisses int64 // a miss asks the replicas, or for a lease
	ChunkHits, ChunkMisses int64 // a miss goes to the disk or the network
}

type hits struct{ inodeHits, inodeMisses, chunkHits, chunkMisses atomic.Int64 }

// Hits returns the counts since Open.
func (c *Client) Hits() Hits {
	h := &c.hits
	return Hits{h.inodeHits.Load(), h.inodeMisses.Load(), h.chunkHits.Load(), h.chunkMisses.Load()}
}
