package gofuse

import (
	"context"
	"sync"

	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
)

// The kernel caches a leased directory's listing, and may lose it while a program
// is halfway through. That program must go on in the same listing, or it would
// skip or repeat names. So an offset is a listing's tag above a count of its entries.
const (
	countMask   = 1<<32 - 1
	maxListings = 16 // of one open directory
)

// dirTag is positive as a file offset, and never 0.
type dirTag uint64

func tagOf(l *vfs.Listing) dirTag { return dirTag(l.Version()>>1&^countMask | (countMask + 1)) }

// listings keeps what the kernel may have cached of a directory, for as long as a handle may be reading that.
type listings struct {
	mu      sync.Mutex
	handles int
	byTag   map[dirTag]listing
}

// open counts a handle that may be answered from l, unless there is no room for that.
func (ls *listings) open(tag dirTag, l listing) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.put(tag, l); ls.byTag[tag] == nil {
		return false
	}
	ls.handles++
	return true
}

func (ls *listings) add(tag dirTag, l listing) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.put(tag, l)
}

func (ls *listings) put(tag dirTag, l listing) {
	if ls.byTag == nil {
		ls.byTag = map[dirTag]listing{}
	}
	if len(ls.byTag) < maxListings {
		ls.byTag[tag] = l
	}
}

func (ls *listings) find(tag dirTag) listing {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.byTag[tag]
}

func (ls *listings) close() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.handles--; ls.handles == 0 {
		ls.byTag = nil
	}
}

// listing is what a cursor needs of a vfs.Listing.
type listing interface {
	Self() vfs.DirEntry
	Parent() vfs.DirEntry
	Next(ctx context.Context, after string, limit int) ([]vfs.DirEntry, error)
	LookupLeased(ctx context.Context, e vfs.DirEntry) (vfs.Attr, bool)
}

// cursor is an open directory. An offset counts entries of one snapshot, so it
// stays true while names come and go. It holds one reply and one page at most.
type cursor struct {
	queue   syncutil.Locks[struct{}] // held over a read, which may wait for blocks
	listing listing
	window  []vfs.DirEntry
	first   uint64 // the offset of window[0]
	after   string // the last name fetched
	ended   bool
}

func (c *cursor) start(l listing) {
	c.listing, c.window, c.first, c.after, c.ended = l, []vfs.DirEntry{l.Self(), l.Parent()}, 0, "", false
}

// read passes the entries from offset on to add, until it returns false. They
// stay in the window, since the kernel asks again for those that it couldn't use.
func (c *cursor) read(ctx context.Context, offset uint64, add func(vfs.DirEntry) bool) error {
	if offset < c.first {
		c.start(c.listing)
	}
	for at := offset; ; {
		passed := min(offset-c.first, uint64(len(c.window)))
		c.window, c.first = c.window[passed:], c.first+passed
		for ; at-c.first < uint64(len(c.window)); at++ {
			if !add(c.window[at-c.first]) {
				return nil
			}
		}
		if c.ended {
			return nil
		}
		page, err := c.listing.Next(ctx, c.after, fuseutil.PageLength)
		if err != nil {
			return err
		}
		if c.ended = len(page) == 0; !c.ended {
			c.window, c.after = append(c.window, page...), page[len(page)-1].Name
		}
	}
}
