package vfs

import (
	"context"

	"p2pfs/inode"
)

const (
	maxWindow = 20 << 20
	// The kernel's own read-ahead arrives a little out of order.
	reorder = 2 << 20
)

// readAhead follows one handle's reads. The longer they run in sequence, the further it looks ahead.
type readAhead struct {
	start, end int64 // of the current run
}

// next takes a read, and returns what should be on its way.
func (r *readAhead) next(offset, length, size int64) (from, to int64) {
	if offset >= size {
		return 0, 0
	}
	if offset < r.end-reorder || offset-reorder > r.end {
		r.start, r.end = offset, offset
	}
	window := min(4*(r.end-r.start), maxWindow)
	r.end = max(r.end, offset+min(length, size-offset))
	return offset, r.end + min(window, size-r.end)
}

// prefetch starts to fetch the chunks of [from, to), but for the first, which the reader fetches itself.
func (v *Volume) prefetch(ctx context.Context, c inode.Content, from, to int64) {
	if from == to {
		return
	}
	extents, _ := c.Between(ctx, v.io(), from, to) // the reader will meet the error itself
	for i := 1; i < len(extents) && v.client.Prefetch(extents[i].Chunk); i++ {
	}
}
