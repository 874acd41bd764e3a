package vfs

import (
	"context"
	"time"

	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/lease"
)

const (
	// browsing is how soon after a listing, or after the last one, the lookup of an unknown inode suggests that more will follow.
	browsing     = 2 * time.Second
	browsedBytes = 64 << 10
)

// browse notes work in a directory, and reports whether there has just been some.
func (v *Volume) browse(dir ID) bool {
	last, _ := v.browsed.Get(dir)
	v.browsed.Put(dir, time.Now(), 0)
	return time.Since(last) <= browsing
}

// following returns a directory's next entries, or none: their own lookups will meet the error.
func (fs *FS) following(ctx context.Context, dir ID, after string) []inode.Listed {
	n, _, err := fs.cached(ctx, dir)
	if err != nil {
		return nil
	}
	next, _ := n.List(ctx, fs.io(), after, consistency.MaxAnticipated)
	return next
}

// lookAhead asks for the inodes whose names follow a spot's, if a program seems
// to be going through its directory. They then cost one round trip together.
func (fs *FS) lookAhead(ctx context.Context, s spot) {
	if !fs.client.Caching() || fs.client.Knows(s.child().ID) || !fs.browse(s.dir) {
		return
	}
	for _, it := range fs.following(ctx, s.dir, s.name) {
		// One that this node knows may have lost its lease to a node that is still at work on it.
		if id := it.Named.Latest().ID; !fs.client.Knows(id) {
			fs.client.Anticipate(id, lease.Shared)
		}
	}
}

// clearAhead is lookAhead for a directory that seems to be emptied, from its first name on.
func (fs *FS) clearAhead(ctx context.Context, s spot) {
	if !fs.holds || !fs.client.Caching() || !fs.client.Leases().Until(s.child().ID, lease.Exclusive).IsZero() || !fs.browse(s.dir) {
		return
	}
	if all := fs.following(ctx, s.dir, ""); len(all) > 0 && all[0].Name == s.name {
		for _, it := range all[1:] {
			fs.client.Anticipate(it.Named.Latest().ID, lease.Exclusive)
		}
	}
}
