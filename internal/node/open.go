package node

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"

	"p2pfs/consistency"
	"p2pfs/consistency/journal"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node/gc"
	"p2pfs/internal/node/job"
	"p2pfs/internal/node/pin"
	"p2pfs/internal/node/search"
	"p2pfs/internal/node/seed"
	"p2pfs/internal/node/watch"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/conflict"
	"p2pfs/internal/vfs/history"
)

// Format prepares the store of a volume's founder: the first placement table,
// and the top directory. It uses no network.
func Format(cfg Config) error {
	// The founder has to hold the top directory until another member can.
	cfg.Network, cfg.StoreSize = nil, max(cfg.StoreSize, 1<<20)
	if err := dht.Found(cfg.dht()); err != nil {
		return err
	}
	n, err := Open(cfg)
	if err != nil {
		return err
	}
	n.client.Start(conflict.Of(n.volume).Resolve)
	ctx := context.Background()
	err = n.volume.Format(ctx, uint32(max(os.Getuid(), 0)), uint32(max(os.Getgid(), 0)))
	_, closed := n.Close(ctx)
	return cmp.Or(err, closed)
}

// Open returns a node that answers requests, and sends none until Start.
func Open(cfg Config) (*Node, error) {
	if _, known := cfg.Roster.Lookup(cfg.Self.ID()); !known || cfg.Roster.Settings().Replicas == 0 {
		return nil, errs.New(errs.Denied, "this node has no certificate of its volume")
	}
	cfg.Roster.SetClock(cfg.Now)
	self, _ := cfg.Roster.Lookup(cfg.Self.ID()) // before the keys, so that a change in between makes the node Outdated
	keys, err := cfg.Roster.Keys(cfg.writer())
	if err != nil {
		return nil, err
	}
	if cfg.Ticket != nil && (keys == nil || cfg.Roster.Settings().Routed) {
		return nil, errs.New(errs.Denied, "the guest ticket has no keys to this volume: get a new one")
	}
	var run [8]byte
	if _, err := io.ReadFull(cfg.Rand, run[:]); err != nil {
		return nil, err
	}
	if err := beginSalvage(cfg); err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, role: self.Role, work: syncutil.NewGroup()}
	if keys == nil && self.Highest >= member.Writer {
		unsent, err := journal.Versions(cfg.Store)
		if err != nil {
			return nil, err
		}
		n.unsent = len(unsent)
	}

	// Blocks, which every member stores and serves. One with keys can also make them from local files.
	dhtConfig := cfg.dht()
	dhtConfig.Run = binary.BigEndian.Uint64(run[:]) | 1<<63
	if keys != nil && cfg.Folder != nil {
		n.seeds, err = seed.Open(seed.Config{
			Store: cfg.Store, Secret: cfg.Self.Seed.Derive("seeds"), Keys: keys.Ring, Folder: cfg.Folder, Now: cfg.Now, Rand: cfg.Rand,
		})
		if err != nil {
			return nil, err
		}
		dhtConfig.Extra, dhtConfig.SharedExtra = n.seeds, n.seeds.Shared()
	}
	if n.DHT, err = dht.Open(dhtConfig); err != nil {
		return nil, err
	}

	// Files, which take keys.
	if err = endSalvage(cfg.Store); err == nil && keys != nil {
		err = n.openFiles(keys)
	}
	if err != nil {
		n.DHT.Close()
		return nil, err
	}

	// The jobs on the whole volume.
	n.env = job.Env{
		Self: cfg.Self.ID(), Secret: cfg.Self.Seed, Roster: cfg.Roster, Store: cfg.Store, DHT: n.DHT, Now: cfg.Now, Rand: cfg.Rand, Log: cfg.Log,
		Keys: keys, Client: n.client, Volume: n.volume,
	}
	n.Collector = gc.New(n.env)
	if keys != nil {
		n.index, n.pins = search.New(n.env), pin.Open(n.env)
		n.hub = watch.New(n.env, n.index, n.work)
	}

	// The calls that go upward, from the DHT to the parts that use it.
	var hooks dht.Hooks
	if n.client != nil {
		hooks = n.client.Hooks()
		hooks.User = n.Collector.User()
	}
	n.DHT.Serve(hooks)
	return n, nil
}

// openFiles makes the parts that read and write files.
func (n *Node) openFiles(keys *member.Keys) (err error) {
	cfg := n.cfg
	n.client, err = consistency.Open(consistency.Config{
		Self: cfg.writer(), Guest: cfg.Ticket != nil, Roster: cfg.Roster, Keys: keys, DHT: n.DHT, Store: cfg.Store,
		Now: cfg.Now, Rand: cfg.Rand, Log: cfg.Log, ChunkMemory: cfg.ChunkMemory, NoLeases: cfg.NoLeases,
	})
	if err != nil {
		return err
	}
	n.volume = vfs.New(vfs.Config{
		Self: cfg.writer().ID(), Client: n.client, Roster: cfg.Roster, Keys: keys, Space: n.DHT.Space, Now: cfg.Now, Log: cfg.Log, Resolver: conflict.Inline,
	})
	n.client.SetCache(n.volume.Cache())
	return nil
}

// Start begins the background work, and returns once the peers have been tried.
func (n *Node) Start() {
	if n.DHT.Start(); n.client != nil {
		n.client.Start(conflict.Of(n.volume).Resolve)
	}
	if n.cfg.Ticket != nil { // a guest does no work for the volume
		if n.role >= member.Writer {
			n.work.Go(n.touchOpenFiles)
		}
		return
	}
	if n.client != nil {
		n.work.Go(n.Tickets().endExpired)
		n.work.Go(n.renewKeys)
		n.work.Go(n.keepVersionLists)
		n.work.Go(n.pins.Keep)
	}
	if n.cfg.Upkeep {
		n.work.Go(n.Collector.Keep)
		n.work.Go(n.DHT.Scrub)
		if n.client != nil {
			n.work.Go(history.Of(n.volume).ConvertSnapshots)
		}
	}
	n.work.Go(n.reconcile)
	n.work.Go(n.Authority().watchOrders)
}

// Close commits open files, sends what it can until ctx ends, and stops. It
// returns how many inodes have changes that stay in the journal.
func (n *Node) Close(ctx context.Context) (unsent int, err error) {
	defer n.DHT.Close()
	defer n.DHT.Presence().SignOff(context.WithoutCancel(ctx))
	n.work.Stop()
	if n.client == nil {
		return 0, nil
	}
	err = errors.Join(n.volume.Close(context.WithoutCancel(ctx)), n.client.Close(ctx))
	return n.client.Journal().Backlog().Inodes, err
}

// writer returns the key that the volume's keys are sealed to, and that signs versions.
func (cfg Config) writer() member.Identity { return *cmp.Or(cfg.Ticket, &cfg.Self) }

func (cfg Config) dht() dht.Config {
	return dht.Config{
		Self: cfg.Self.ID(), Key: cfg.Self.Key, Roster: cfg.Roster, Store: cfg.Store, Network: cfg.Network, Now: cfg.Now, Steady: cfg.Steady, Log: cfg.Log,
		StoreSize: cfg.StoreSize, CacheSize: cfg.CacheSize, RepairAfter: cfg.RepairAfter, Table: cfg.Table, Meter: cfg.Meter,
		NoSharing: cfg.NoSharing || cfg.Ticket != nil, ShareLimit: cfg.ShareLimit, Guest: cfg.Ticket != nil,
	}
}
