package vfs

import (
	"context"
	"slices"
	"time"

	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/vfs/call"
)

// PageItems is how many entries or versions are in memory at a time.
const PageItems = 256

// inodes is the reads that are the same in every mount's mode, and that resolve no conflict.
type inodes struct {
	client *consistency.Client
	root   ID
	system []ID // the conflict index and the snapshot index
	// retained reports whether what was deleted at a time is too recent to have been collected.
	retained func(at int64) bool
}

// Root returns the top directory.
func (r inodes) Root() ID { return r.root }

// ReadOnly reports whether this member may only read.
func (r inodes) ReadOnly() bool { return !r.client.Writable() }

// IsSystem reports whether an inode is the volume's own, so that no path leads
// to it: one of Volume.SystemDirs, a snapshot, or an actor's count of its runs.
func (r inodes) IsSystem(id ID, n *inode.Inode) bool {
	return n.Type == 0 || slices.Contains(r.system, id) || slices.Contains(r.system, n.Home().Parent)
}

// IO reads the blocks of contents and directories.
func (r inodes) IO() inode.IO { return r.client.NewBlocks().IO() }

// Current reads an inode close-to-open, and follows no redirect.
func (r inodes) Current(ctx context.Context, w want) (*inode.Inode, error) {
	return r.client.Read(ctx, consistency.CloseToOpen, w)
}

// Known is Current for an inode as this node has it.
func (r inodes) Known(ctx context.Context, id ID) (*inode.Inode, error) {
	return r.Current(ctx, want{ID: id, Lazy: true})
}

// cached returns an inode that has just been read, and until when a mount may cache it.
func (r inodes) cached(ctx context.Context, id ID) (*inode.Inode, time.Time, error) {
	// In this order, the view is no older than the lease.
	valid := r.client.Until(id)
	n, err := r.Known(ctx, id)
	return n, valid, err
}

// listable returns a directory with entries that can be listed. For a degraded node that may be the
// last version of a pinned one that it had whole. It hides none of this member's changes.
func (r inodes) listable(ctx context.Context, id ID, n *inode.Inode) *inode.Inode {
	if old := r.client.Fallback(ctx, id, n); old != nil && !r.client.Journal().Has(id) && !r.client.TakesBack(ctx, id, n, old) && !r.client.IsLocal(ctx, n) {
		return old
	}
	return n
}

// WantOf asks for the inode that an entry names, as it was when it got that name or later.
func WantOf(e inode.Fact[inode.Entry]) want { return want{ID: e.Value.ID, Need: e.Dot} }

// dangling reports whether the resolver made an entry while its inode was being deleted.
func (r inodes) dangling(ctx context.Context, e inode.Fact[inode.Entry]) bool {
	if !e.Value.Carried {
		return false
	}
	n, err := r.Current(ctx, want{ID: e.Value.ID, Need: e.Dot, Lazy: true})
	if err != nil {
		return false
	}
	link, found := n.Resurrected()
	return found && link.Dot == e.Dot
}

// Ancestors returns a directory and those above it, as read gives them, up to
// the root. If they form a loop instead, it ends before the first that repeats.
func (r inodes) Ancestors(id ID, read func(ID) (*inode.Inode, error)) (chain []ID, nodes []*inode.Inode, err error) {
	for !slices.Contains(chain, id) {
		n, err := read(id)
		if err != nil {
			return chain, nodes, err
		}
		chain, nodes = append(chain, id), append(nodes, n)
		if into, moved := n.Redirect(); moved {
			id = into
		} else if id != r.root {
			id = n.Home().Parent
		}
	}
	return chain, nodes, nil
}

// EachPage visits all of a directory's entries.
func (r inodes) EachPage(ctx context.Context, dir *inode.Inode, visit func([]inode.Listed) error) error {
	for after := ""; ; {
		page, err := call.Step(ctx, func(ctx context.Context) ([]inode.Listed, error) { return dir.List(ctx, r.IO(), after, PageItems) })
		if err != nil || len(page) == 0 {
			return err
		}
		if after, err = page[len(page)-1].Name, visit(page); err != nil {
			return err
		}
	}
}

// Equal reports whether two contents, with their companions, are known to have the same bytes.
func (r inodes) Equal(ctx context.Context, a, b inode.Content) bool {
	ctx, cancel := context.WithTimeout(ctx, call.Deadline/2)
	defer cancel()
	same, err := a.EqualWithCompanions(ctx, r.IO(), b)
	return same && err == nil
}

// ContentStamp returns the change that made anything but a directory what it is. It reports false for a file whose content was taken from it.
func ContentStamp(n *inode.Inode) (inode.Stamp, bool) {
	if len(n.Contents) > 0 {
		return n.Contents[0].Stamp, !n.Withdrawn()
	}
	return inode.Stamp{Time: n.Born}, !n.IsDir() && n.Type != TypeFile
}

// Instant returns a time as inodes store it.
func Instant(t time.Time) inode.Time {
	return inode.Time{Seconds: t.Unix(), Nanos: uint32(t.Nanosecond())}
}

// TimeOf is the inverse of Instant.
func TimeOf(t inode.Time) time.Time { return time.Unix(t.Seconds, int64(t.Nanos)) }
