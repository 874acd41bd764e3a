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

// OpenDir reads nothing: many directories are opened only to name files in them.
func (a *adapter) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = a.dirs.add(new(cursor))
	return fuse.OK
}

func (a *adapter) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, func(ctx context.Context, id vfs.ID) error {
		c := a.dirs.find(in.Fh)
		if c == nil {
			return refusal(unix.EBADF)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if in.Offset == 0 || c.listing == nil { // rewinddir takes a new snapshot too
			l, err := a.fs.OpenDir(ctx, id)
			if err != nil {
				return err
			}
			c.start(l)
		}
		return c.read(ctx, in.Offset, func(e vfs.DirEntry) bool {
			return out.AddDirEntry(fuse.DirEntry{Name: e.Name, Ino: e.Ino, Mode: e.Type})
		})
	})
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) { a.dirs.take(in.Fh) }

func (a *adapter) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onNode(interrupt, &in.InHeader, a.fs.SyncDir)
}
