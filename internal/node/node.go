// Package node wires a node's parts together. Its clock, randomness, disk and
// network come from outside, so a mount and the simulator run the same code.
// Open, in open.go, has all the wiring. Nothing below this package imports it.
package node

import (
	"context"
	"io"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/consistency"
	"p2pfs/dht"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/node/gc"
	"p2pfs/internal/node/job"
	"p2pfs/internal/node/pin"
	"p2pfs/internal/node/search"
	"p2pfs/internal/node/seed"
	"p2pfs/internal/node/status"
	"p2pfs/internal/node/watch"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

// Config is what a node is made of.
type Config struct {
	Self    member.Identity
	Roster  *member.Roster
	Store   store.Store
	Network transport.Network
	Now     func() time.Time // the wall clock; timers are the time package's
	Steady  func() time.Time // the monotonic clock that leases run by, if not the time package's
	Rand    io.Reader        // safe for concurrent use
	Log     *slog.Logger
	// Folder returns the local files below a directory, for seeds. Without it there are none.
	Folder func(dir string) fs.FS
	// StoreSize and CacheSize are the room on disk for replicas and for cached blocks, in bytes.
	StoreSize, CacheSize int64
	// RepairAfter is how long a member may be silent before it is replaced; 0 for ever.
	RepairAfter time.Duration
	// ChunkMemory, if set, is how many bytes of decrypted chunks are kept in memory.
	ChunkMemory int
	// NoLeases keeps to asking the replicas at each open, and waiting for them at each close.
	NoLeases bool
	// NoSharing keeps the node out of the cooperative cache, and ShareLimit, if set, is the bytes a second that it gives.
	NoSharing  bool
	ShareLimit int64
	// Upkeep has the node advance its watermark, scrub its disk, and reclaim space on a schedule.
	Upkeep bool
	// Meter is dht.Config's.
	Meter func(op string, answering bool, took time.Duration)
	// SaveRecoveryKey durably stores the key that replaces one lost with a removed member, and says where.
	SaveRecoveryKey func(member.Identity) (where string, err error)
	// Ticket, if set, makes the node a guest of that key, which signs its versions. The roster must know: see member.Guests.Enter.
	Ticket *member.Identity
	// Table, if set, is an agreed placement table, for a volume that is laid out beforehand.
	Table *placement.Table
}

// Node is one member at work. It is safe for concurrent use.
type Node struct {
	DHT       *dht.DHT
	Collector *gc.Collector

	cfg    Config
	role   member.Role // when it was opened
	unsent int         // inodes in the journal of a member that was demoted to storage
	env    job.Env
	work   *syncutil.Group
	// These are nil on a storage-only member.
	client *consistency.Client
	volume *vfs.Volume
	pins   *pin.Keeper
	seeds  *seed.Index
	index  *search.Index
	hub    *watch.Hub

	conflicts  atomic.Int64 // as last counted
	sendRate   status.SendRate
	leaving    atomic.Bool
	describing sync.Mutex                // orders the changes of this node's profile
	listing    syncutil.Locks[member.ID] // one list of a former writer's versions at a time
	rekeying   syncutil.Locks[struct{}]  // one renewal of the keys at a time
}

// Volume returns the volume, for its paths, history and conflicts.
func (n *Node) Volume() (*vfs.Volume, error) {
	if n.volume == nil {
		return nil, errs.New(errs.Denied, "a storage-only member can't read names: ask on a machine that mounts the volume")
	}
	return n.volume, nil
}

// FS returns a view of the volume for one mount.
func (n *Node) FS(opts vfs.Options) (*vfs.FS, error) {
	if n.volume == nil {
		return nil, errs.New(errs.Denied, "a storage-only member holds no key to the data, so it can't mount: run `p2pfs serve`")
	}
	return n.volume.FS(opts), nil
}

// Pins returns the trees that this node keeps.
func (n *Node) Pins() (*pin.Keeper, error) {
	if n.pins == nil {
		return nil, errs.New(errs.Denied, "a storage-only member can't read names, so it can't pin them")
	}
	return n.pins, nil
}

// Seeds returns the index of local files that reads take blocks from.
func (n *Node) Seeds() (*seed.Index, error) {
	if n.seeds == nil {
		return nil, errs.New(errs.Denied, "a storage-only member has no key to turn files into blocks: seed on a machine that mounts the volume")
	}
	return n.seeds, nil
}

// Index returns the search index, which costs nothing until it is used.
func (n *Node) Index() (*search.Index, error) {
	_, err := n.Volume()
	return n.index, err
}

// Changes returns the stream of the volume's changes, which costs nothing while nobody subscribes.
func (n *Node) Changes() (*watch.Hub, error) {
	_, err := n.Volume()
	return n.hub, err
}

// Settings returns the volume's settings, as this node knows them.
func (n *Node) Settings() member.Settings { return n.cfg.Roster.Settings() }

// Removed reports whether this node knows that it is no longer a member.
func (n *Node) Removed() bool { return n.self().Removed }

func (n *Node) self() member.Member {
	self, _ := n.cfg.Roster.Lookup(n.cfg.Self.ID())
	return self
}

// Outdated reports whether this member's role has come to hold other keys, so that the node must be opened again.
func (n *Node) Outdated() bool { return !n.Removed() && n.self().Role.Keys() != n.role.Keys() }

// Set changes the volume's settings, and returns once the members that are online have them.
// A lower retention is an order, which Status shows until it takes effect.
func (n *Node) Set(ctx context.Context, change func(*member.Settings)) error {
	return n.set(ctx, n.cfg.Self, change)
}

func (n *Node) set(ctx context.Context, by member.Identity, change func(*member.Settings)) error {
	n.DHT.ExchangeRosters(ctx) // so that it changes the latest
	kept := n.Settings().Retention
	if err := n.cfg.Roster.Change(by, change, n.cfg.Now()); err != nil {
		return err
	}
	n.DHT.ExchangeRosters(ctx)
	// A longer retention brings nothing back.
	if n.Settings().Retention > kept && n.volume != nil {
		if err := history.Of(n.volume).SetHorizon(ctx, n.cfg.Now().Add(-kept)); err != nil {
			n.cfg.Log.Warn("can't record where history begins", "err", err)
		}
	}
	return nil
}

// Describe publishes this node's profile. While it is leaving, that offers no room.
func (n *Node) Describe(change func(*member.Profile)) error {
	n.describing.Lock()
	defer n.describing.Unlock()
	p := n.self().Profile
	change(&p)
	if p.StoreSize = n.cfg.StoreSize; n.leaving.Load() {
		p.StoreSize = 0
	}
	return n.cfg.Roster.Describe(n.cfg.Self, p, n.cfg.Now())
}
