package prefetch

import (
	"context"
	"sort"

	"p2pfs/block/chb"
	"p2pfs/inode"
)

const (
	maxWindow = 20 << 20
	// The kernel's own read-ahead arrives a little out of order.
	reorder = 2 << 20
	// Near members are asked about up to so much beyond the window, once half of that is new.
	nearReach = 32 << 20
	// A read has more extents than this only in a file that was written in small, scattered pieces.
	manyExtents = 32
)

// span is a file's bytes [from, to).
type span struct{ from, to int64 }

// Ahead is what to fetch after one read, and what to ask near members about. Its zero value is nothing.
type Ahead struct{ fetch, ask span }

// Window follows one handle's reads. The longer they run in sequence, the further it looks ahead.
// Its zero value is ready. It is not safe for concurrent use.
type Window struct {
	start, end int64 // of the current run
	asked      int64 // how far near members have been asked about
}

// Advance takes a read of a file that has the given size.
func (w *Window) Advance(offset, length, size int64) (a Ahead) {
	if offset >= size {
		return a
	}
	if offset < w.end-reorder || offset-reorder > w.end {
		w.start, w.end, w.asked = offset, offset, offset
	}
	window := min(4*(w.end-w.start), maxWindow)
	w.end = max(w.end, offset+min(length, size-offset))
	a.fetch = span{offset, w.end + min(window, size-w.end)}
	if (window > 0 || offset == 0) && w.asked < size && w.asked-a.fetch.to < nearReach/2 {
		a.ask = span{max(w.asked, offset), a.fetch.to + min(nearReach, size-a.fetch.to)}
		w.asked = a.ask.to
	}
	return a
}

// OnRead starts to fetch the chunks ahead of a read, but for the first, which the reader fetches itself.
// The reader goes through its chunks one by one, so if its length in bytes covers many, OnRead waits for them.
func (p *Prefetcher) OnRead(ctx context.Context, c inode.Content, length int, a Ahead) {
	if a.fetch.from == a.fetch.to {
		return
	}
	extents, _ := c.Between(ctx, p.client.NewBlocks().IO(), a.fetch.from, a.fetch.to)
	if len(extents) == 0 {
		return
	}
	if a.ask.from != a.ask.to {
		p.client.Chunks().Expect(func(ctx context.Context) (ids []chb.ID) {
			later, _ := c.Between(ctx, p.client.NewBlocks().IO(), a.ask.from, a.ask.to)
			for _, e := range later {
				ids = append(ids, e.Chunk.ID)
			}
			return ids
		})
	}
	if needed := sort.Search(len(extents), func(i int) bool { return extents[i].Start >= a.fetch.from+int64(length) }); needed > manyExtents {
		p.client.Chunks().Gather(ctx, extents, needed)
	}
	p.client.Chunks().ReadAhead(extents[1:])
}
