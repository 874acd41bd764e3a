package vfs

import (
	"context"
	"time"

	"p2pfs/consistency"
)

const (
	// browsing is how soon after a listing, or after the last one, the lookup of an unknown inode suggests that more will follow.
	browsing     = 2 * time.Second
	browsedBytes = 64 << 10
)

// lookAhead asks for the inodes whose names follow a spot's, if a program seems
// to be going through its directory. They then cost one round trip together.
func (fs *FS) lookAhead(ctx context.Context, s spot) {
	if !fs.client.Caching() || fs.client.Knows(s.child().ID) {
		return
	}
	last, _ := fs.browsed.Get(s.dir)
	if fs.browsed.Put(s.dir, time.Now(), 0); time.Since(last) > browsing {
		return
	}
	n, _, err := fs.cached(ctx, s.dir)
	if err != nil {
		return
	}
	next, _ := n.List(ctx, fs.io(), s.name, consistency.MaxAnticipated) // their own lookups will meet the error
	for _, it := range next {
		fs.client.Anticipate(it.Named.Latest().ID)
	}
}
