package treecopy

import (
	"context"
	"sync"
	"sync/atomic"

	"p2pfs/internal/pathfs"
)

// folder is a directory that is being filled. It gets its attributes last, as they may make it read-only, and a new entry changes its time.
type folder struct {
	*item          // nil for the one that the copy only adds to
	parent *folder // nil for that too
	ino    uint64  // of the destination
	marked bool
	failed int64        // the report's count at its start
	users  atomic.Int64 // the walk, its batches and its folders

	opening sync.Once
	changed bool // set by opening

	// The walk's next batch.
	batch []*item
	bytes int64
}

// open comes before each change in a folder.
func (c *copier) open(ctx context.Context, f *folder) {
	f.opening.Do(func() {
		if f.changed = true; f.item != nil && f.old != nil && f.old.Mode&ownerAll != ownerAll {
			// If this fails, so does the change.
			_ = c.to.setAttrs(ctx, f.to, attrs{Change: pathfs.Change{Mode: new(f.old.Mode | ownerAll)}})
		}
	})
}

// leave ends one use of a folder. The last finishes it, and leaves its parent.
func (c *copier) leave(ctx context.Context, f *folder) {
	for ; f.item != nil && f.users.Add(-1) == 0 && ctx.Err() == nil; f = f.parent {
		if f.marked && f.failed == c.report.Failed.Load() {
			c.to.finishMark(f.to)
		}
		a, err := c.attrsOf(ctx, f.from, f.source)
		if c.fail(ctx, err); f.changed || !c.hasAttrs(ctx, f.item, a) {
			c.fail(ctx, at(c.to, f.to, c.to.setAttrs(ctx, f.to, a)))
		}
	}
}

// isBeingFilled reports whether a directory of the source is f or one above it, as seen through a mount.
// That shows the volume's inode numbers, which are random, and far larger than a local disk's.
func (f *folder) isBeingFilled(source entry) bool {
	for ; f != nil; f = f.parent {
		if source.Ino == f.ino && f.ino >= 1<<32 {
			return true
		}
	}
	return false
}
