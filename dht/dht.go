// Package dht keeps blocks on their replicas. It verifies every block that it stores or returns, and never
// decrypts one. It imports blocks and internal leaves, and reaches the disk and the network through interfaces.
//
// This package is a facade, and Open wires its parts. They are in dht/internal, and each imports only earlier ones:
//
//	local      this node's resources, its view of the table and the members, and the age of its disk
//	rpc        typed requests, retries, fan-out, hedging and paging
//	peers      the failure detector and heartbeats
//	replica    the serving side of reads, writes and leases
//	kad        routed lookups
//	quorum     the asking side of reads and writes, by table or by routing
//	survey     listings of ranges
//	proof      what non-writers may pass on
//	coopcache  fetching CHBs, from near members too
//	reconfig   agreeing on tables
//	repair     anti-entropy, handoff and refills
//	presence   who may have unsent changes
//	retention  the protocol beneath garbage collection
//	audit      scrubbing and checks
package dht

import (
	"context"
	"math"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/audit"
	"p2pfs/dht/internal/coopcache"
	"p2pfs/dht/internal/kad"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/presence"
	"p2pfs/dht/internal/proof"
	"p2pfs/dht/internal/quorum"
	"p2pfs/dht/internal/reconfig"
	"p2pfs/dht/internal/repair"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/retention"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/internal/survey"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// DHT is one node's part of the volume's block store. It is safe for concurrent use.
type DHT struct {
	*quorum.Client    // Get, GetMany, Lookup, PutBlocks, PutVersions, Reuse, History, Reachable
	*coopcache.Cache  // Fetch, Expect
	*replica.Verifier // Local, Trust, Versions
	*survey.Surveyor  // Survey, Follow
	*survey.Notifier  // Notify
	*retention.Keeper // Collect, AdvanceWatermark, BeginRead, Touch, Barrier
	*audit.Auditor    // Scrub, Audit, Have

	network   transport.Network
	hooks     lateHooks
	env       *local.Env
	view      *local.View
	disk      *local.Disk
	net       *rpc.Endpoint
	peers     *peers.Set
	heartbeat *peers.Heartbeat
	replica   *replica.Server
	router    *kad.Router
	reconfig  *reconfig.Reconfigurer
	repair    *repair.AntiEntropy
	presence  *presence.Tracker
	proof     proof.Config
	guest     *guest // nil on a member

	// These differ between table and routed placement.
	locator quorum.Locator
	planner reconfig.Planner
	leases  *lease.Holder
	jobs    []func(context.Context)
}

// Serve begins to answer requests.
func (d *DHT) Serve(hooks Hooks) {
	d.hooks.Store(&hooks)
	if d.network != nil {
		d.network.Serve(d.net.Serve)
	}
}

// Start begins heartbeats, anti-entropy and the agreeing on tables. It returns once it has tried the peers.
func (d *DHT) Start() {
	d.env.Repairs.Behind.Store(true)
	if life, greeted := d.env.Work.Context(), d.heartbeat.GreetOnce(); d.guest != nil {
		d.guest.awaitMajorities(life, greeted)
	} else {
		_ = syncutil.On(life, greeted) // a closed DHT starts nothing
	}
	for _, job := range d.jobs {
		d.env.Work.Go(job)
	}
}

// Close ends all work. Requests that are being served may still touch the store.
func (d *DHT) Close() { d.env.Work.Stop() }

// PutBlocks is quorum.Client's. A guest notes what it has written.
func (d *DHT) PutBlocks(ctx context.Context, blocks []chb.Block) []Outcome {
	if d.guest != nil {
		return d.guest.putBlocks(ctx, blocks)
	}
	return d.Client.PutBlocks(ctx, blocks)
}

// PutVersions is quorum.Client's. A guest's version is refused if what it rests on has been collected.
func (d *DHT) PutVersions(ctx context.Context, versions []*pkb.Version) []Outcome {
	if d.guest != nil {
		return d.guest.putVersions(ctx, versions)
	}
	return d.Client.PutVersions(ctx, versions)
}

// Blocks returns the node's own blocks.
func (d *DHT) Blocks() *blockstore.Store { return d.env.Blocks }

// Leases returns this node's leases and locks, or nil in a routed volume, which has no true majorities.
func (d *DHT) Leases() *lease.Holder { return d.leases }

// Presence returns what is known of members that come and go.
func (d *DHT) Presence() *presence.Tracker { return d.presence }

// Changed returns a channel that is closed when a peer next comes or goes, or the table changes.
func (d *DHT) Changed() <-chan struct{} { return d.env.Changed.Next() }

// routedMesh is the most members of a routed volume that all watch each other.
const routedMesh = 256

// Found prepares the store of a volume's first member.
func Found(cfg Config) error {
	settings := cfg.Roster.Settings()
	if settings.Routed {
		return nil
	}
	return reconfig.Found(cfg.Store, cfg.Self, settings.Replicas, cfg.StoreSize)
}

// Open returns a DHT that can make requests. It answers none until Serve, and
// does nothing of its own accord until Start.
func Open(cfg Config) (*DHT, error) {
	d := &DHT{network: cfg.Network, env: &local.Env{
		Self: cfg.Self, Key: cfg.Key, Run: cfg.Run, StoreSize: cfg.StoreSize, Guest: cfg.Guest, Roster: cfg.Roster, Store: cfg.Store, Now: cfg.Now, Log: cfg.Log,
		Work: syncutil.NewGroup(), Repairs: &local.Repairs{Bell: syncutil.NewBell()},
	}}
	d.env.Fence.Start(cfg.Run)
	routed := cfg.Roster.Settings().Routed
	for _, step := range []func(Config, bool) error{d.openLocal, d.openNetwork, d.openServices} {
		if err := step(cfg, routed); err != nil {
			d.Close()
			return nil, err
		}
	}
	return d, nil
}

// openLocal loads what the node knows of itself.
func (d *DHT) openLocal(cfg Config, routed bool) (err error) {
	env := d.env
	blocks := blockstore.Config{StoreSize: cfg.StoreSize, CacheSize: cfg.CacheSize, Now: cfg.Now, OnDamage: audit.OnDamage(env)}
	if env.Blocks, err = blockstore.Open(cfg.Store, blocks); err != nil {
		return err
	}
	if d.view, err = local.OpenView(env, cfg.Table, routed, d.hooks.rollBack); err != nil {
		return err
	}
	if d.disk, err = local.OpenDisk(env, routed || cfg.Guest); err != nil {
		return err
	}
	if salvaged, err := cfg.Store.Get(store.Salvaged.Key()); salvaged == nil {
		return err
	}
	t := d.view.Table()
	return env.Blocks.Reindex(func(key blockstore.Key) bool {
		return t.Holds(cfg.Self, placement.RangeOf(key)) || t.Number == 0 && cfg.StoreSize > 0
	})
}

// openNetwork makes the parts that carry requests, and the serving side of reads and writes.
// Their callbacks reach parts that openServices makes, and nothing calls one before its last step.
func (d *DHT) openNetwork(cfg Config, routed bool) (err error) {
	mesh, steady := math.MaxInt, cfg.Steady
	if routed {
		mesh = routedMesh
	}
	if steady == nil {
		steady = time.Now
	}
	if d.peers, err = peers.Open(peers.Config{Env: d.env, Disk: d.disk, Network: cfg.Network, MaxMesh: mesh, Heard: func(id member.ID, r *peers.Report) {
		d.reconfig.Silences.Hear(id)
		d.presence.Hear(id, r)
	}}); err != nil {
		return err
	}
	d.net = &rpc.Endpoint{Env: d.env, View: d.view, Link: d.peers, Meter: cfg.Meter}
	base := peers.Base{Env: d.env, View: d.view, Disk: d.disk, Net: d.net, Peers: d.peers}
	d.heartbeat = &peers.Heartbeat{Base: base, Report: d.report}
	d.proof = proof.Config{Base: base, Fetch: func(ctx context.Context, id chb.ID) ([]byte, error) {
		return d.FetchForPeer(ctx, id)
	}}
	d.Verifier = replica.NewVerifier(d.net, d.proof.Fetch)
	d.replica = &replica.Server{Base: base, Verifier: d.Verifier, Leases: replica.NewLeases(base, steady)}
	d.router = &kad.Router{Base: base, Network: cfg.Network, Replica: d.replica}
	return nil
}

// openServices makes the rest, chooses between table and routed placement, and registers the handlers.
func (d *DHT) openServices(cfg Config, routed bool) (err error) {
	base, leases := d.heartbeat.Base, d.replica.Leases
	if d.reconfig, err = reconfig.Open(reconfig.Config{Base: base, Heartbeat: d.heartbeat, RepairAfter: cfg.RepairAfter, Preset: cfg.Table != nil}); err != nil {
		return err
	}
	if d.presence, err = presence.Open(presence.Config{
		Base: base, Backlog: d.hooks.backlog, Silent: routed || cfg.Guest,
		Copying: func() bool { return d.repair.Copying() }, Writers: func() map[member.ID]int64 { return leases.Granted.Writers() },
	}); err != nil {
		return err
	}

	asking := quorum.Config{Base: base, Verifier: d.Verifier, Router: d.router, Leases: leases.Held, Busy: d.hooks.busy}
	if routed {
		d.locator, d.planner = quorum.ByRouting(asking), reconfig.Routed(d.env)
	} else {
		d.locator, d.planner, d.leases = quorum.ByTable(asking), d.reconfig, leases.Held
		d.jobs = []func(context.Context){d.reconfig.Run, d.reconfig.Watch, d.reconfig.ReplaceLog, d.presence.Run, leases.FollowOwners}
	}

	d.Client, d.Surveyor, d.Auditor = quorum.NewClient(asking, d.locator), survey.New(base, d.locator), audit.New(d.net, d.Verifier, d.hooks.busy)
	d.Cache = coopcache.New(coopcache.Config{
		Base: base, Verifier: d.Verifier, Router: d.router, Locator: d.locator,
		Extra: cfg.Extra, SharedExtra: cfg.SharedExtra, NoSharing: cfg.NoSharing, ShareLimit: cfg.ShareLimit,
	})
	d.Notifier = survey.NewNotifier(base)
	d.proof.Verifier, d.proof.Surveyor = d.Verifier, d.Surveyor
	d.repair = &repair.AntiEntropy{
		Base: base, Replica: d.replica, Locator: d.locator, Surveyor: d.Surveyor, Reconfig: d.reconfig,
		Allowances: proof.NewAllowances(d.proof), Unsent: d.hooks.unsent,
	}
	d.Keeper = retention.New(retention.Config{
		Base: base, Key: cfg.Key, Heartbeat: d.heartbeat, Verifier: d.Verifier,
		Locator: d.locator, Surveyor: d.Surveyor, Keep: d.Keep, Fetch: d.Fetch, User: d.hooks.user,
	})
	d.jobs = slices.Insert(d.jobs, 0, d.heartbeat.Run, d.repair.Run)
	if cfg.Guest {
		d.guest = &guest{Base: base, client: d.Client, keeper: d.Keeper, leases: leases.Held}
		d.jobs = []func(context.Context){d.heartbeat.Run, leases.FollowOwners}
	}

	// These are the calls from lower parts up to higher ones.
	d.net.Clock, d.net.Admit = leases.Held.Now, d.heartbeat.Admit
	d.heartbeat.IsVoter, d.heartbeat.Visited = d.reconfig.IsVoter, d.presence.Visited
	d.replica.Refer = d.Refer
	d.net.Register(
		d.net.Routes(), d.heartbeat.Routes(), d.replica.Routes(), d.router.Routes(), d.Surveyor.Routes(), d.Cache.Routes(),
		d.reconfig.Routes(), d.repair.Routes(), d.presence.Routes(), d.Keeper.Routes(), d.Auditor.Routes(), d.Notifier.Routes(),
	)
	return leases.OpenGranted(d.peers.LastHeard, d.presence.Stamp, d.presence.Vanished)
}

// report returns what this node tells a peer that pings it.
func (d *DHT) report() *peers.Report {
	digest, t := d.env.Roster.Digest(), d.view.Table()
	return &peers.Report{
		Roster: [8]byte(digest[:]), Table: t.Number, TableDigest: t.Digest(), Attested: d.view.Attested(), Copied: d.env.Repairs.Copied.Load(),
		Stored: d.env.Blocks.Stored(), Room: d.env.Room(), Refilling: d.disk.Refilling(), PossibleLoss: d.disk.PossibleLoss(),
		Seat: d.reconfig.Seat(), Silences: d.reconfig.Silences.Reports(), Repair: d.repair.Left(),
		Notes: d.presence.Digest(), Lagging: d.presence.Lagging(),
	}
}
