package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"p2pfs/internal/daemon/home"
	"p2pfs/internal/daemon/metrics"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/mount"
	"p2pfs/internal/net/invite"
	"p2pfs/internal/net/libp2p"
	"p2pfs/internal/node"
	"p2pfs/internal/node/seed"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// startup is what a start has done so far, and so what its failure must undo.
type startup struct {
	*daemon
	Options
	ticket  *invite.Ticket
	memory  home.Memory  // what the home is to remember
	before  *home.Memory // what it remembered, once that is replaced
	note    string       // for the user, once the start has succeeded
	madeDir bool
	created bool
	joined  bool
}

// start makes every check that can fail before it makes a volume or spends a ticket. It reports whether it has made the mount's folder.
func (d *daemon) start(opts Options, ticket *invite.Ticket) (madeDir bool, err error) {
	s := &startup{daemon: d, Options: opts, ticket: ticket}
	steps := []func() error{s.openVolume, s.checkMount, s.resolveFlags, s.listenForMetrics, s.gainVolume, s.remember, s.startNetwork, s.startNode, s.mountDir}
	if d.guest != nil {
		visit := func() error { return d.visit(*ticket) }
		steps = []func() error{s.resolveGuestFlags, s.checkMount, s.listenForMetrics, visit, s.startNetwork, s.startNode, s.checkAdmitted, s.mountDir}
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return false, s.undo(err)
		}
	}
	d.log.Info("started", "volume", d.roster.Volume(), "node", d.self.ID(), "listen", d.listen)
	if s.created {
		d.out.Notice(fmt.Sprintf("Made a new volume, %s. Add other machines with `p2pfs invite`.", d.roster.Volume()))
		d.out.Notice(RecoveryNotice(s.Home.RecoveryFile()))
	}
	if s.joined {
		d.out.Notice(fmt.Sprintf("Joined the volume %s as %s.", d.roster.Volume(), d.member().Role))
	}
	if d.guest != nil {
		d.background.Go(d.watchTicket)
	} else if status := d.node.Status(); status.Removed {
		d.out.Notice(status.Verdict)
	} else if status.Paused {
		d.out.Notice("This node is still paused: `p2pfs resume` brings it online.")
	}
	if !s.temporary {
		d.out.Notice(s.note)
	}
	return s.madeDir, nil
}

// openVolume opens the store, if the home has a volume.
func (s *startup) openVolume() (err error) {
	if s.self, err = s.home.Identity(); err != nil {
		return err
	}
	volume, has := s.home.Volume()
	if !has {
		return nil
	}
	if err := checkTicket(s.Home, volume.String(), s.ticket); err != nil {
		return err
	}
	if err := s.openStore(); err != nil {
		return err
	}
	return checkRole(s.Home, s.member(), s.ticket)
}

func (s *startup) openStore() error {
	st, err := store.Open(s.Home.Store())
	if err != nil {
		return fmt.Errorf("can't open the store in %s: %w", s.Home, err)
	}
	s.store = st
	volume, _ := s.home.Volume()
	if s.roster, err = member.OpenRoster(st, volume); errs.KindOf(err) == errs.NewerFormat {
		return err
	}
	salvaged, _ := st.Get(store.Salvaged.Key()) // the node meets the error
	if salvaged != nil {
		return s.restoreBackup(volume, true)
	}
	if err != nil {
		return s.Home.Damaged(err)
	}
	if _, known := s.roster.Lookup(s.self.ID()); !known {
		return s.restoreBackup(volume, false)
	}
	return nil
}

func (s *startup) checkMount() error {
	if s.Dir == "" {
		return nil
	}
	if s.Service && s.roster != nil && s.member().Role == member.Storage && s.member().Highest > member.Storage {
		s.log.Warn("this member has been demoted to storage, so it mounts nothing", "dir", s.Dir)
		s.Dir = ""
		return nil
	}
	if s.roster != nil {
		if err := checkMayMount(s.member().Role, s.home.Memory().LastMount, s.MountRequest); err != nil {
			return err
		}
	} else if s.ticket == nil && !s.At.IsZero() {
		return errs.New(errs.NotExist, "the home %s has no volume, so there is no past to show: check --home", s.Home)
	} else if s.ticket != nil && s.ticket.Role == member.Storage {
		return errs.New(errs.Denied, "this ticket is for a storage-only member, which can't mount: use `p2pfs serve --join TICKET`")
	}
	_, err := os.Readlink(s.Dir) // a stat would wait for whatever is mounted there
	s.madeDir = os.IsNotExist(err)
	if err := mount.Prepare(s.Dir, mount.Options{AllowOther: s.AllowOther}); err != nil || !s.Service {
		return err
	}
	s.madeDir = false // a sealed folder protects more than none
	return mount.Seal(s.Dir, os.Geteuid())
}

// resolveFlags puts the given flags over the remembered ones and the defaults.
func (s *startup) resolveFlags() (err error) {
	old := s.home.Memory()
	s.memory = home.Memory{Flags: s.Flags.Over(old.Flags), Port: old.Port, LastMount: cmp.Or(s.Dir, old.LastMount)}
	if !s.At.IsZero() {
		s.memory.LastMount = old.LastMount
	}
	if s.memory.Flags, err = withSizes(s.memory.Flags, s.Home); err != nil {
		return err
	}
	s.flags = withDefaults(s.memory.Flags)
	if (len(s.flags.Listen) == 0) != (len(old.Flags.Listen) == 0) {
		s.memory.Port = 0
	}
	s.listen, s.memory.Port, err = chooseListen(s.flags.Listen, s.memory.Port, len(s.Flags.Listen) > 0)
	return err
}

// resolveGuestFlags has the home remember only the mount, by which commands find it.
func (s *startup) resolveGuestFlags() (err error) {
	var ignored string
	if s.flags, ignored, err = guestFlags(s.Flags, s.Home); err != nil {
		return err
	}
	if ignored != "" {
		s.out.Notice(fmt.Sprintf("Warning: --%s has no effect on a guest.", ignored))
	}
	s.listen = []string{}
	return s.home.Remember(home.Memory{LastMount: s.Dir})
}

// listenForMetrics fails the start only for an address that this command gave: one that was remembered must not keep the files away.
func (s *startup) listenForMetrics() (err error) {
	if s.flags.Metrics == MetricsOff {
		return nil
	}
	if s.metrics, err = metrics.Listen(s.flags.Metrics); err == nil {
		return nil
	}
	err = fmt.Errorf("can't serve metrics (%w): choose another address with --metrics, or --metrics off", err)
	if s.Flags.Metrics != "" {
		return err
	}
	s.log.Info("no metrics", "err", err)
	s.out.Notice("Warning: " + err.Error())
	return nil
}

// gainVolume joins or makes a volume, if the home has none.
func (s *startup) gainVolume() (err error) {
	switch {
	case s.roster != nil:
		return nil
	case s.Service:
		return s.Home.NoVolume()
	case s.life.Err() != nil:
		return errs.New(errs.Interrupted, "interrupted")
	case s.ticket != nil:
		err = s.join(*s.ticket)
		s.joined = err == nil
	default:
		err = createVolume(s.home, s.self, s.flags, DefaultSettings(), s.Home.RecoveryFile())
		s.created = err == nil
	}
	if err != nil {
		return err
	}
	return s.openStore()
}

// remember comes before any peer hears of the port, so that a crash can't make them disagree.
func (s *startup) remember() error {
	before := s.home.Memory()
	s.before = &before
	return s.home.Remember(s.memory)
}

func (s *startup) startNetwork() error {
	listen, err := parseAddrs(s.listen)
	announce, err2 := parseAddrs(s.flags.Announce)
	if err := cmp.Or(err, err2); err != nil {
		return err
	}
	s.net, err = openNetwork(libp2p.Config{
		Self: s.self, Roster: s.roster, Store: s.store,
		Listen: listen, Announce: announce, Storing: *s.flags.StoreSize > 0, Log: s.log,
		MDNS: *s.flags.MDNS, MapPorts: *s.flags.UPnP,
	})
	return err
}

func (s *startup) startNode() (err error) {
	changed := s.net.AddrsChanged()
	profile := member.Profile{StoreSize: *s.flags.StoreSize}
	s.describe(&profile)
	if s.guest == nil {
		if err := s.roster.Describe(s.self, profile, time.Now()); err != nil {
			return err
		}
	}
	s.mounts = &mountTable{
		life: s.life, home: s.home, options: mount.Options{Name: s.Home.Label(), Log: s.log},
		byDir: map[string]*mounted{}, last: s.memory.LastMount,
	}
	cfg := node.Config{
		Self: s.self, Ticket: s.guest, Roster: s.roster, Store: s.store, Network: s.net.Host,
		Now: time.Now, Rand: rand.Reader, Log: s.log, Folder: seed.Local(s.mounts.unseedable()),
		StoreSize: *s.flags.StoreSize, CacheSize: *s.flags.CacheSize, NoLeases: !*s.flags.Leases, Upkeep: true,
		RepairAfter: s.flags.RepairAfter, NoSharing: !*s.flags.ShareCache, ShareLimit: *s.flags.ShareLimit,
		SaveRecoveryKey: func(key member.Identity) (string, error) {
			return s.Home.SaveRecoveryKey(home.RecoveryKey{Identity: key, Volume: s.roster.Volume()})
		},
	}
	if s.metrics != nil {
		s.mounts.options.Meter, cfg.Meter = s.metrics.Operation, s.metrics.Request
	}
	if s.node, err = node.Open(cfg); err != nil {
		return err
	}
	if s.guest != nil {
		s.mounts.lastGone = s.end
		s.node.Start()
		return nil
	}
	s.background.Go(func() { s.keepDescribing(changed) })
	s.background.Go(s.keepBackup)
	s.declareKey(s.life)
	s.background.Go(s.keepDeclaring)
	s.net.SetPaused(s.node.DHT.Health().Paused)
	if s.joined && s.ticket.InviterDials { // or a joiner that can't dial would start out degraded
		ctx, cancel := context.WithTimeout(s.life, welcomeTime)
		defer cancel()
		s.net.AwaitMember(ctx, s.ticket.Inviter)
	}
	s.node.Start()
	return nil
}

func (s *startup) mountDir() (err error) {
	switch {
	case s.Dir == "":
		s.note = "The node is running. End it with `p2pfs stop`."
	case s.At.IsZero():
		s.note, err = s.mounts.mountPresent(s.node, s.MountRequest, s.flags.Consistency)
	default:
		s.note, err = s.mounts.mountPast(s.node, s.MountRequest)
	}
	return err
}

func (s *startup) undo(cause error) error {
	s.end()
	_, err := s.closeNode(0)
	if s.before != nil {
		err = errors.Join(err, s.home.Remember(*s.before))
	}
	if s.created {
		err = errors.Join(err, s.home.Abandon(s.Home.RecoveryFile()))
	}
	if s.madeDir {
		_ = os.Remove(s.Dir)
	}
	s.log.Info("start failed", "err", cause, "undoing", err)
	if s.joined {
		return fmt.Errorf("%w (this home did join the volume, and needs no new ticket)", cause)
	}
	return cause
}

func (d *daemon) describe(p *member.Profile) {
	addrs := d.net.Addrs()
	p.Name, p.Addrs = d.flags.Name, addrs[:min(len(addrs), member.MaxAddrs)]
}

// keepDescribing publishes this node's addresses whenever they change.
func (d *daemon) keepDescribing(changed <-chan struct{}) {
	for syncutil.On(d.life, changed) == nil {
		changed = d.net.AddrsChanged()
		if err := d.node.Describe(d.describe); err != nil {
			d.log.Warn("can't publish this node's new addresses", "err", err)
		}
	}
}
