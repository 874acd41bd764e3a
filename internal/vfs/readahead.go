package vfs

import (
	"context"

	"p2pfs/block/chb"
	"p2pfs/inode"
)

const (
	maxWindow = 20 << 20
	// The kernel's own read-ahead arrives a little out of order.
	reorder = 2 << 20
	// Near members are asked about up to so much beyond the window, once half of that is new.
	horizon = 32 << 20
)

// span is a file's bytes [from, to).
type span struct{ from, to int64 }

// readAhead follows one handle's reads. The longer they run in sequence, the further it looks ahead.
type readAhead struct {
	start, end int64 // of the current run
	asked      int64 // how far near members have been asked about
}

// next takes a read, and returns what should be on its way, and what to ask near members about.
func (r *readAhead) next(offset, length, size int64) (ahead, beyond span) {
	if offset >= size {
		return span{}, span{}
	}
	if offset < r.end-reorder || offset-reorder > r.end {
		r.start, r.end, r.asked = offset, offset, offset
	}
	window := min(4*(r.end-r.start), maxWindow)
	r.end = max(r.end, offset+min(length, size-offset))
	ahead = span{offset, r.end + min(window, size-r.end)}
	if (window > 0 || offset == 0) && r.asked < size && r.asked-ahead.to < horizon/2 {
		beyond = span{max(r.asked, offset), ahead.to + min(horizon, size-ahead.to)}
		r.asked = beyond.to
	}
	return ahead, beyond
}

// prefetch starts to fetch the chunks ahead, but for the first, which the reader fetches itself.
func (v *Volume) prefetch(ctx context.Context, c inode.Content, ahead, beyond span) {
	if ahead.from == ahead.to {
		return
	}
	extents, _ := c.Between(ctx, v.io(), ahead.from, ahead.to) // the reader will meet the error itself
	if len(extents) == 0 {
		return
	}
	if beyond.from != beyond.to {
		v.client.Expect(func(ctx context.Context) (ids []chb.ID) {
			later, _ := c.Between(ctx, v.io(), beyond.from, beyond.to)
			for _, e := range later {
				ids = append(ids, e.Chunk.ID)
			}
			return ids
		})
	}
	v.client.ReadAhead(extents[1:])
}
