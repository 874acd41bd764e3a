package dht

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"log/slog"
	"sync/atomic"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/internal/coopcache"
	"p2pfs/dht/internal/presence"
	"p2pfs/dht/internal/retention"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/store"
)

// Config is what a DHT is made of.
type Config struct {
	Self    member.ID
	Key     ed25519.PrivateKey // signs its watermarks, and placement tables
	Roster  *member.Roster
	Store   store.Store
	Network transport.Network
	Now     func() time.Time // the wall clock, which may be wrong
	Steady  func() time.Time // the monotonic clock, which stops while the machine sleeps; nil for the time package's
	Log     *slog.Logger
	// Guest is set if Self is a guest: it holds no replicas, and has no part in placement, presence or collections.
	Guest bool
	// Run is a random number other than 0, which tells this run of the node from all others.
	Run uint64
	// StoreSize and CacheSize are in bytes. With a StoreSize of 0 the node holds no replicas.
	StoreSize, CacheSize int64
	// RepairAfter is how long a member may be silent before it is replaced; 0 for ever.
	RepairAfter time.Duration
	// Meter, if set, is told how long each request to or from another member took.
	Meter func(op string, answering bool, took time.Duration)
	// Table, if set, stands in for a stored table that is older. Many nodes may share one.
	Table *placement.Table
	// Extra, if set, is tried before the network. Near members are served only from SharedExtra.
	Extra, SharedExtra coopcache.Extra
	// NoSharing keeps the node out of the cooperative cache: it neither serves near members nor asks them.
	NoSharing bool
	// ShareLimit is the most bytes a second that it serves them; 0 for no limit.
	ShareLimit int64
}

// Hooks are what the DHT asks of the layers above it. A storage-only member has none.
type Hooks struct {
	// Unsent reports whether this node has CHBs to send that its own replicas link already.
	Unsent func() bool
	// Busy reports whether this node has changes to a PKB to send or to resolve.
	Busy func(pkb.ID) bool
	// RollBack drops all that this node remembers of inodes, some of whose versions a removed member signed too late.
	RollBack func(context.Context, []pkb.ID) error
	// LastChange returns the number of the latest change that waits to be sent.
	LastChange func() uint64
	// Overdue reports whether no other node has some change up to that number, or one that has failed to get a majority.
	Overdue func(upTo uint64) bool
	// User has a say in what is collected.
	User retention.User
}

// lateHooks lets the parts be made before the layers above them, which need a DHT to open.
type lateHooks struct{ atomic.Pointer[Hooks] }

func (l *lateHooks) get() Hooks { return *cmp.Or(l.Load(), &Hooks{}) }

func (l *lateHooks) unsent() bool { return l.get().Unsent != nil && l.get().Unsent() }

func (l *lateHooks) busy(id pkb.ID) bool { return l.get().Busy != nil && l.get().Busy(id) }

func (l *lateHooks) rollBack(ctx context.Context, ids []pkb.ID) error {
	if l.get().RollBack == nil {
		return nil
	}
	return l.get().RollBack(ctx, ids)
}

func (l *lateHooks) backlog() presence.Backlog {
	h := l.get()
	return presence.Backlog{LastChange: h.LastChange, Overdue: h.Overdue}
}

func (l *lateHooks) user() (retention.User, bool) {
	known := l.Load() != nil
	return l.get().User, known
}
