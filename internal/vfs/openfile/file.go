// Package openfile is the files that a node has open: their drafts in memory, the
// reads and writes of those, and their commit to the journal as new versions.
// It knows no directories. It imports lock, prefetch, call, group, consistency and the layers below.
package openfile

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs/lock"
	"p2pfs/internal/vfs/prefetch"
)

// Config is what a Table is made of.
type Config struct {
	Client   *consistency.Client
	Keys     *member.Keys
	Locks    *lock.Table
	Prefetch *prefetch.Prefetcher
	Work     *syncutil.Group
	// Invalidate has all mounts drop what they have cached of an inode.
	Invalidate func(pkb.ID)
	Now        func() time.Time
	Log        *slog.Logger
}

// Table is all of a node's open files. It is safe for concurrent use.
type Table struct {
	Config
	// queues has the calls on each file take turns. A turn may wait for the disk or the network, and a waiter can be interrupted.
	queues     syncutil.Locks[pkb.ID]
	companions *lru.Cache[pkb.ID, CompanionName] // those whose IDs have been given out
	spills     atomic.Int64                      // in the background
	inMemory   atomic.Int64                      // written bytes in all drafts

	mu        sync.Mutex
	files     map[pkb.ID]*File
	drafts    []*File // those of the private drafts
	lastBirth int64   // of a companion
}

// File is what all handles of a file on this node share, as they share the kernel's pages.
type File struct {
	ID    pkb.ID
	Locks *lock.File

	table    *Table
	refs     int                     // under the table's mutex
	closed   chan struct{}           // once the last reference has gone
	stranded atomic.Int64            // references of closed handles that wait for a commit
	unlinked atomic.Pointer[pkb.Dot] // the change by which this node removed the last name
	stage    atomic.Int32            // of a draft that has changes: draftOpen, draftClosed or draftDeleted
	// appending is held for the whole of an append in parts. It is taken before any other queue or lease.
	appending syncutil.Locks[struct{}]

	// The file's queue covers these.
	leaveQueue func()
	own        Stream
	state      State
	// rebases counts how often another node's content has replaced the draft, and rebasesAtLock is that count at the last lock.
	rebases, rebasesAtLock uint64
	blind                  bool // the draft was changed through a handle that has never seen its base
	orphaned               bool // the draft was written under locks that have been lost
	writeBackDue           bool

	mu    sync.Mutex
	shown State // as the last turn left it
}

// A draft that a close couldn't commit stays in memory. It stands for the version that the
// close would have made, so this node's delete covers it. Any change makes it open again.
const (
	draftOpen    = iota
	draftClosed  // it hasn't changed since a handle that wrote was released
	draftDeleted // it is closed, and this node has removed the last name: it is never committed
)

// State is what can be known of an open file without waiting for a turn.
type State struct {
	Inode      *inode.Inode              // the latest version that the file has seen
	Base       inode.Fact[inode.Content] // what the draft started from
	Companions []*Stream                 // never changed in place
	Dirty      bool
	// Coherent is set if the draft was changed under the exclusive lease, by an
	// append or under a lock. A recall then commits it, so that the next node builds on it.
	Coherent bool
	// Behind is set while the draft stays on Base although another content has won. See mustKeepBase.
	Behind          bool
	Size, Allocated int64
	Times           inode.Times
	Changed         time.Time

	writers  []uint32 // the threads that changed the draft
	inMemory int64
	since    uint64 // the journal's sequence number when the draft last equalled a version
	spill    *spill
}

// spill is blocks that the draft refers to, and that may not be in the journal
// yet. The writer seals the next ones while the disk syncs these.
type spill struct {
	blocks *consistency.Blocks
	done   chan struct{}
}

// lock waits for a turn in the file's queue.
func (f *File) lock(ctx context.Context) error {
	leave, err := f.table.queues.Lock(ctx, f.ID)
	if err == nil {
		f.leaveQueue = leave
	}
	return err
}

// unlock shows what a turn has done, and ends it.
func (f *File) unlock() {
	s := &f.state
	inMemory := f.total(func(d *inode.Draft) int64 { return int64(d.Dirty()) })
	f.table.inMemory.Add(inMemory - s.inMemory)
	s.inMemory, s.Size, s.Allocated = inMemory, f.own.draft.Size(), f.own.draft.Allocated()
	f.mu.Lock()
	f.shown = *s
	f.shown.Coherent = s.Coherent && !f.unlinkedIn(s.Inode)
	f.mu.Unlock()
	f.leaveQueue()
}

// State returns the file as the last turn left it.
func (f *File) State() State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.shown
}

// total adds up a measure of the drafts that the file's next version is made of. It needs a turn.
func (f *File) total(measure func(*inode.Draft) int64) int64 {
	sum := measure(f.own.draft)
	for _, s := range f.state.Companions {
		if !s.Scratch() {
			sum += measure(s.draft)
		}
	}
	return sum
}

// Companion returns the companion that has a suffix, or nil.
func (s State) Companion(suffix string) *Stream {
	for _, c := range s.Companions {
		if c.Name.Suffix == suffix {
			return c
		}
	}
	return nil
}

// setCompanion replaces the companion that has a suffix by s, which may be nil. The
// handles of the old one keep its bytes, as after an unlink. It needs a turn.
func (f *File) setCompanion(suffix string, s *Stream) {
	all := slices.DeleteFunc(slices.Clone(f.state.Companions), func(c *Stream) bool { return c.Name.Suffix == suffix })
	if s != nil {
		all = append(all, s)
	}
	f.state.Companions = all
}

// SetUnlinked records the change by which this node removes the file's last name. What is
// written after that is no concurrent edit, and stays here until the last handle goes.
func (f *File) SetUnlinked(by pkb.Dot) { f.unlinked.Store(&by) }

// DeleteClosedDraft follows SetUnlinked once that change is in the journal. Other
// handles go on reading a closed draft, but it won't come back with the file.
func (f *File) DeleteClosedDraft() { f.stage.CompareAndSwap(draftClosed, draftDeleted) }

// unlinkedIn reports whether the version n is deleted because this node unlinked the open file.
func (f *File) unlinkedIn(n *inode.Inode) bool {
	by := f.unlinked.Load()
	return by != nil && n.Deleted() && slices.ContainsFunc(n.Tombstones, func(g inode.Fact[inode.Tombstone]) bool { return g.Dot == *by })
}

// Unlinked is unlinkedIn for the latest version that the file has seen.
func (f *File) Unlinked() bool { return f.unlinked.Load() != nil && f.unlinkedIn(f.State().Inode) }

// UnlinkedSince reports whether this node has removed the last name since the version n.
func (f *File) UnlinkedSince(n *inode.Inode) bool {
	by := f.unlinked.Load()
	return by != nil && !n.Vector.Covers(*by)
}
