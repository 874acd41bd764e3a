package consistency

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

const (
	// roomEvery is how long the pool's room counts as known.
	roomEvery = 500 * time.Millisecond
	// roomMargin allows for what others have written since they reported theirs.
	roomMargin = 32 << 20
)

// Writer makes this node's changes. A change takes leases with Hold, edits inodes between
// Begin and Tx.Commit, which puts it into the journal, and then waits in Publish for as long
// as its mode asks. The journal sends it. A Writer is safe for concurrent use.
type Writer struct {
	*Reader
	// Guest is nil unless this node is one.
	Guest *Guest

	actor      *actor
	seat       *seat // nil unless this node is a guest
	unresolved *Unresolved
	inodeKeys  inodeKeys

	editing   syncutil.Locks[pkb.ID] // held by a transaction
	protected atomic.Int64           // calls of Protect that haven't been released

	mu       sync.Mutex
	roomEnds int64     // the journal's total at which the pool's room runs out
	roomAt   time.Time // when that was worked out
}

// Admit fails if the volume is strict or this node a guest, and some inodes have too few replicas online.
// It also fails once this member has been removed, as nobody would take its changes.
func (w *Writer) Admit(ids ...pkb.ID) error {
	if self, _ := w.cfg.Roster.Lookup(w.cfg.Self.ID()); self.Removed {
		return errs.ReadOnly
	}
	if err := w.degradedError(); err != nil && slices.ContainsFunc(ids, func(id pkb.ID) bool { return !w.Reachable(id) }) {
		return err
	}
	return nil
}

// degradedError returns the error for a change that can't get a majority, or nil if it may go on degraded.
func (w *Writer) degradedError() error {
	switch {
	case w.cfg.Guest:
		return cmp.Or(w.cfg.Roster.Guests().Check(w.cfg.Self.ID()), errGuest)
	case w.cfg.strict():
		return errStrict
	}
	return nil
}

// Room fails if the replicas of an inode are known to be full. A call that adds data
// asks it first, so that their reserve is left for deleting.
func (w *Writer) Room(id pkb.ID) error {
	if w.cfg.DHT.Full(id) {
		return errs.New(errs.NoSpace, "the pool is full")
	}
	return nil
}

// journalFits reports whether the replicas' reported room covers the journal.
func (w *Writer) journalFits() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	pending, total := w.journal.Bytes()
	if time.Since(w.roomAt) >= roomEvery {
		// What has left the journal is in the replicas' reports, and all else is still to come off their room.
		w.roomEnds, w.roomAt = total-pending+w.cfg.DHT.Headroom(), time.Now()
	}
	return w.roomEnds > total+roomMargin
}

// Protect keeps this node from telling a collector that it has caught up, until
// release. Work that rests on old versions holds it until its result is in the journal.
func (w *Writer) Protect() (release func()) {
	w.protected.Add(1)
	return sync.OnceFunc(func() { w.protected.Add(-1) })
}

// Roots waits for the transactions that have begun, and adds what the journal and the unresolved inodes rest on.
func (w *Writer) Roots(ctx context.Context, roots *dht.Roots) error {
	if w.protected.Load() > 0 {
		return errs.New(errs.Unreachable, "it is working on old versions")
	}
	for _, id := range sortedIDs(w.editing.Held()) {
		unlock, err := w.editing.Lock(ctx, id)
		if err != nil {
			return err
		}
		unlock()
	}
	if err := w.addFallbackRoots(ctx, roots); err != nil {
		return err
	}
	// Resolving an inode ends in the journal, and an entry of the journal may end among the unresolved.
	w.unresolved.addRoots(roots)
	defer w.unresolved.addRoots(roots)
	return w.journal.Roots(roots)
}
