package gofuse

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

const opReadDirPlus = 44

// OpenDir asks no replica: many directories are opened only to name files in them.
func (a *adapter) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return a.onInode(nil, &in.InHeader, func(ctx context.Context, n *inode) error {
		d := &dirHandle{inode: n}
		n.opener.Store(in.Pid)
		if l := a.FS.Leased(ctx, n.id); l != nil && n.listings.open(tagOf(l), l) {
			keep := tagOf(l)
			if a.earned.left() && a.cache.namesLapsed(n) { // a new listing renews them all at once
				keep = 0
				a.earned.spend(relistCost)
			}
			a.cache.keepListing(n, keep)
			d.cached, out.OpenFlags = true, fuse.FOPEN_CACHE_DIR|fuse.FOPEN_KEEP_CACHE
		}
		out.Fh = a.dirs.add(d)
		return nil
	})
}

func (a *adapter) ReadDirPlus(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.ReadDir(interrupt, in, out)
}

func (a *adapter) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.do(interrupt, &in.InHeader, func(ctx context.Context) error {
		d := a.dirs.find(in.Fh)
		if d == nil {
			return fuseutil.Refusal(unix.EBADF)
		}
		unlock, err := d.queue.Lock(ctx, struct{}{})
		if err != nil {
			return err
		}
		defer unlock()
		if err := a.seek(ctx, d, in.Offset); err != nil {
			return err
		}
		first := in.Offset & countMask
		next := first
		var plus []plusEntry
		err = d.read(ctx, first, func(e vfs.DirEntry) bool {
			next++
			entry := fuse.DirEntry{Name: e.Name, Ino: e.Ino, Mode: e.Type, Off: uint64(d.tag) | next}
			if in.Opcode != opReadDirPlus {
				return out.AddDirEntry(entry)
			}
			room := out.AddDirLookupEntry(entry)
			if room != nil && a.earned.left() {
				plus = append(plus, plusEntry{DirEntry: e, out: room})
			}
			return room != nil
		})
		switch {
		case err != nil:
		case len(plus) > 0:
			lookUpListed(ctx, &a.cache, d.inode, d.listing, plus, &a.earned)
		case next == first && d.cached:
			a.endListing(ctx, d)
		}
		return err
	})
}

// seek gives a handle the listing that an offset counts in. At 0, as after rewinddir, that is a new one.
func (a *adapter) seek(ctx context.Context, d *dirHandle, offset uint64) error {
	if tag := dirTag(offset &^ countMask); offset != 0 {
		if d.listing != nil && tag == d.tag {
			return nil
		}
		if l := d.inode.listings.find(tag); l != nil && d.cached { // it has been read from the kernel's cache so far
			d.start(l)
			d.tag = tag
			return nil
		}
	}
	l, err := a.FS.OpenDir(ctx, d.inode.id)
	if err != nil {
		return err
	}
	if d.start(l); d.cached {
		d.tag = tagOf(l)
		d.inode.listings.add(d.tag, l)
	}
	return nil
}

// endListing comes before the empty reply, from which on the kernel trusts what it has collected.
func (a *adapter) endListing(ctx context.Context, d *dirHandle) {
	began := a.cache.begin()
	now := a.FS.Leased(ctx, d.inode.id)
	if now == nil || tagOf(now) != d.tag || d.inode.listings.find(d.tag) == nil || !a.cache.noteListing(d.inode, began, d.tag) {
		a.cache.kernel.dropPages(d.inode.number)
	}
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) {
	if d := a.dirs.take(in.Fh); d != nil && d.cached {
		d.inode.listings.close()
	}
}

func (a *adapter) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.onID(interrupt, &in.InHeader, a.FS.SyncDir)
}
