package mount

import (
	"context"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/vfs"
)

// pageLength is how many entries a cursor fetches at once.
const pageLength = 256

// listing is what a cursor needs of a vfs.Listing.
type listing interface {
	Self() vfs.DirEntry
	Parent() vfs.DirEntry
	Next(ctx context.Context, after string, limit int) ([]vfs.DirEntry, error)
}

// cursor is an open directory. An offset counts entries of one snapshot, so it
// stays true while names come and go. It holds one reply and one page at most.
type cursor struct {
	mu      sync.Mutex
	listing listing
	window  []vfs.DirEntry
	first   uint64 // the offset of window[0]
	after   string // the last name fetched
	ended   bool
}

func (c *cursor) start(l listing) {
	self, parent := l.Self(), l.Parent()
	self.Name, parent.Name = ".", ".."
	c.listing, c.window, c.first, c.after, c.ended = l, []vfs.DirEntry{self, parent}, 0, "", false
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
		page, err := c.listing.Next(ctx, c.after, pageLength)
		if err != nil {
			return err
		}
		if c.ended = len(page) == 0; !c.ended {
			c.window, c.after = append(c.window, page...), page[len(page)-1].Name
		}
	}
}

// openDir is a directory's handle.
type openDir struct {
	cursor
	node   *known
	cached bool   // the kernel answers it from its cache, and fills that from it
	tag    dirTag // of the cursor's listing; 0 unless cached
}

// OpenDir asks no replica: many directories are opened only to name files in them.
func (a *adapter) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return a.onKnown(nil, &in.InHeader, func(ctx context.Context, n *known) error {
		d := &openDir{node: n}
		if l := a.fs.Leased(ctx, n.id); l != nil && n.listings.open(tagOf(l), l) {
			a.cache.keepListing(n, tagOf(l))
			d.cached, out.OpenFlags = true, fuse.FOPEN_CACHE_DIR|fuse.FOPEN_KEEP_CACHE
		}
		out.Fh = a.dirs.add(d)
		return nil
	})
}

func (a *adapter) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.do(interrupt, &in.InHeader, func(ctx context.Context) error {
		d := a.dirs.find(in.Fh)
		if d == nil {
			return refusal(unix.EBADF)
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		if err := a.seek(ctx, d, in.Offset); err != nil {
			return err
		}
		first := in.Offset & countMask
		next := first
		err := d.read(ctx, first, func(e vfs.DirEntry) bool {
			next++
			return out.AddDirEntry(fuse.DirEntry{Name: e.Name, Ino: e.Ino, Mode: e.Type, Off: uint64(d.tag) | next})
		})
		if err == nil && next == first && d.cached {
			a.endListing(ctx, d)
		}
		return err
	})
}

// seek gives a handle the listing that an offset counts in. At 0, as after rewinddir, that is a new one.
func (a *adapter) seek(ctx context.Context, d *openDir, offset uint64) error {
	if tag := dirTag(offset &^ countMask); offset != 0 {
		if d.listing != nil && tag == d.tag {
			return nil
		}
		if l := d.node.listings.find(tag); l != nil && d.cached { // it has been read from the kernel's cache so far
			d.start(l)
			d.tag = tag
			return nil
		}
	}
	l, err := a.fs.OpenDir(ctx, d.node.id)
	if err != nil {
		return err
	}
	if d.start(l); d.cached {
		d.tag = tagOf(l)
		d.node.listings.add(d.tag, l)
	}
	return nil
}

// endListing comes before the empty reply, from which on the kernel trusts what it has collected.
func (a *adapter) endListing(ctx context.Context, d *openDir) {
	began := a.cache.begin()
	now := a.fs.Leased(ctx, d.node.id)
	if now == nil || tagOf(now) != d.tag || d.node.listings.find(d.tag) == nil || !a.cache.noteListing(d.node, began, d.tag) {
		a.cache.kernel.dropPages(d.node.number)
	}
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) {
	if d := a.dirs.take(in.Fh); d != nil && d.cached {
		d.node.listings.close()
	}
}

func (a *adapter) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, a.fs.SyncDir)
}
