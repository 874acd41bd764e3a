// Package p2p is transport.Network on a real libp2p host, and the invitations
// that let a stranger become a member. It contacts members only, and imports
// only transport, member and small leaves.
package p2p

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/transport"
)

const (
	upkeepEvery = 10 * time.Second
	closeWait   = 10 * time.Second // for handlers, whose context has ended
)

var errClosed = errs.New(errs.Unreachable, "this node's network is closed")

// Config is what a Host is made of. Only Self, Roster and Store are required.
type Config struct {
	Self     member.Identity
	Roster   *member.Roster
	Store    store.Store
	Listen   []ma.Multiaddr
	Announce []ma.Multiaddr // if any, the only addresses that others are told
	Storing  bool           // serve kad-dht, and so enter others' routing tables
	Log      *slog.Logger
}

// Host is a member's end of the volume's network. It is safe for concurrent use.
type Host struct {
	cfg     Config
	self    member.ID
	libp2p  host.Host
	kad     *kad.IpfsDHT
	handler atomic.Pointer[transport.Handler]
	own     ownAddrs
	met     *lru.Cache[member.ID, []ma.Multiaddr]
	invites sync.Mutex // makes reading and spending an invitation one step

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	tasks sync.WaitGroup
	close func() error

	mu       sync.RWMutex // taken before a link's
	links    map[member.ID]*link
	sessions map[network.Conn]*session
}

var _ transport.Network = (*Host)(nil)

// Listen starts a host. It fails unless every address in cfg.Listen can be bound.
func Listen(cfg Config) (*Host, error) {
	if err := cmp.Or(CheckAnnounce(cfg.Announce), CheckListen(cfg.Listen)); err != nil {
		return nil, err
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	met, err := lru.New[member.ID, []ma.Multiaddr](maxMet)
	if err != nil {
		return nil, err
	}
	h := &Host{
		cfg: cfg, self: cfg.Self.ID(), met: met,
		links: map[member.ID]*link{}, sessions: map[network.Conn]*session{},
	}
	h.own.changed = make(chan struct{})
	if h.libp2p, err = newLibp2p(cfg.Self, h.advertised, h.watchTCP); err != nil {
		return nil, err
	}
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.close = sync.OnceValue(h.shutDown)
	if err := h.start(); err != nil {
		_ = h.Close()
		return nil, err
	}
	return h, nil
}

// start binds last, so that no connection arrives before the gate stands.
func (h *Host) start() error {
	h.openGate()
	if err := h.startKad(); err != nil {
		return err
	}
	if err := h.bind(); err != nil {
		return err
	}
	h.spawn(h.upkeep)
	h.spawn(h.watchSessions)
	return nil
}

// Close ends every call and connection, waits for the handlers, and frees the ports.
func (h *Host) Close() error { return h.close() }

func (h *Host) shutDown() error {
	h.mu.Lock()
	h.stop()
	h.mu.Unlock()
	var err error
	if h.kad != nil {
		err = h.kad.Close()
	}
	err = errors.Join(err, h.libp2p.Close())
	for _, s := range h.allSessions() {
		h.end(s, errClosed)
	}
	done := make(chan struct{})
	go func() {
		h.tasks.Wait()
		close(done)
	}()
	select {
	case <-done:
		return err
	case <-time.After(closeWait):
		return errors.Join(err, errs.New(errs.IO, "a request is still being answered after %v", closeWait))
	}
}

// enter counts a task that Close must wait for, unless the host is closed.
func (h *Host) enter() bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.tasks.Add(1)
	return true
}

func (h *Host) spawn(task func()) bool {
	if !h.enter() {
		return false
	}
	go func() {
		defer h.tasks.Done()
		task()
	}()
	return true
}

func (h *Host) allSessions() []*session {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return slices.Collect(maps.Values(h.sessions))
}

// isMember reports whether id may connect now.
func (h *Host) isMember(id member.ID) bool {
	m, known := h.cfg.Roster.Lookup(id)
	return known && !m.Removed && (m.Expires.IsZero() || !m.Expired(time.Now()))
}

// upkeep follows the roster and the machine's interfaces.
func (h *Host) upkeep() {
	tick := time.NewTicker(upkeepEvery)
	defer tick.Stop()
	for {
		changed := h.cfg.Roster.Changed()
		h.bootstrap()
		select {
		case <-h.ctx.Done():
			return
		case <-changed:
		case <-tick.C:
			h.refreshAddrs()
			h.sweep()
			if err := h.pruneInvites(); err != nil {
				h.cfg.Log.Warn("can't drop expired invitations", "err", err)
			}
		}
	}
}

// sweep parts from members that have expired, and from contacts that never proved themselves.
func (h *Host) sweep() {
	for _, s := range h.allSessions() {
		switch {
		case !s.isAdmitted():
		case h.isMember(s.peer):
			h.route(s)
		default:
			h.kad.RoutingTable().RemovePeer(s.peer.Peer())
			h.end(s, notMember(s.peer))
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.links, func(id member.ID, l *link) bool { return !h.isMember(id) && l.dialling() == nil })
}

func notMember(id member.ID) error {
	return errs.New(errs.Denied, "%s isn't a member of this volume", id)
}
