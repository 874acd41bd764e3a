package gofuse

import (
	"context"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"p2pfs/internal/vfs"
)

// plusLimit bounds the lookups of one reply, which wait only if a lease ends at that moment.
const plusLimit = 200 * time.Millisecond

// plusEntry is a name in a reply to READDIRPLUS. While out is zero, the kernel takes only the name.
type plusEntry struct {
	vfs.DirEntry
	out   *fuse.EntryOut
	attr  vfs.Attr
	inode *inode
}

// lookUpListed fills in the entries whose lookup needs no other member. It leaves out directories, which a lookup may move.
func lookUpListed(ctx context.Context, c *cache, dir *inode, l listing, entries []plusEntry, budget *earned) {
	if !c.cachesNames(dir) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, plusLimit)
	defer cancel()
	began := c.begin()
	for i := range entries {
		e := &entries[i]
		if e.Type == vfs.TypeDir || !budget.left() || c.hasName(dir, e.Name) {
			continue
		}
		var ok bool
		if e.attr, ok = l.LookupLeased(ctx, e.DirEntry); !ok {
			continue
		}
		budget.spend(1)
		e.inode, _ = c.inodes.rememberFile(e.attr.ID, place{dir, e.Name})
		e.out.NodeId, e.out.Attr = e.inode.number, kernelAttr(e.attr)
		if !c.prepareAttrReply(e.inode, e.attr) {
			e.attr.Valid = time.Time{}
		}
	}
	// The kernel starts the timeouts when it gets the reply, so they come after all that may wait.
	// It takes them in under the directory's lock, which a recall of a name waits for.
	for _, e := range slices.DeleteFunc(entries, func(e plusEntry) bool { return e.inode == nil }) {
		e.out.SetAttrTimeout(c.attrTimeout(e.inode, began, e.attr.Valid))
		e.out.SetEntryTimeout(c.nameTimeout(dir, e.Name, began, e.attr.NameValid, false))
	}
}
