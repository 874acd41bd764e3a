package sim

import (
	"crypto/sha256"
	"fmt"
	"io"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
)

// What a node has room for, in bytes, unless Config.Tune says otherwise.
const (
	storeSize = 10 << 30
	cacheSize = 1 << 30
)

// add makes a machine that is off, with an empty disk.
func (w *World) add(role member.Role) *Machine {
	w.mu.Lock()
	defer w.mu.Unlock()
	m := &Machine{Index: len(w.Machines), Role: role, world: w, disk: &store.Memory{SyncDelay: w.cfg.SyncDelay}}
	m.self, _ = member.NewIdentity(w.cfg.stream(forIdentity, m.Index, 0)) // the stream never fails
	m.ID = m.self.ID()
	m.position = sha256.Sum256([]byte(m.ID.Peer()))
	w.Machines, w.byID[m.ID] = append(w.Machines, m), m
	return m
}

func (m *Machine) name() string { return fmt.Sprintf("n%d", m.Index) }

func (m *Machine) idle() bool { return m.world.cfg.LaidOut && m.Role == member.Storage }

func (m *Machine) config(roster *member.Roster, disk store.Store, network transport.Network, random io.Reader) node.Config {
	cfg := node.Config{
		Self: m.self, Roster: roster, Store: disk, Network: network, Now: m.Now, Steady: m.steady, Rand: random,
		Log: m.world.cfg.Log.With("node", m.name()), StoreSize: storeSize, CacheSize: cacheSize, Table: m.world.table,
	}
	if m.ticket != nil {
		cfg.Ticket, cfg.StoreSize = m.ticket, 0
	}
	if tune := m.world.cfg.Tune; tune != nil {
		tune(m.Index, &cfg)
	}
	return cfg
}

func (m *Machine) describe(cfg node.Config) error {
	if m.ticket != nil {
		cfg.Roster.Guests().Enter(*m.ticket, m.ID)
		return nil
	}
	return cfg.Roster.Describe(m.self, member.Profile{Name: m.name(), StoreSize: cfg.StoreSize}, m.Now())
}

// Now reads the machine's wall clock.
func (m *Machine) Now() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }

// SetSkew sets how far the wall clock is ahead. Timers aren't affected.
func (m *Machine) SetSkew(d time.Duration) { m.skew.Store(int64(d)) }

// Upgrade makes the machine run the next release from its next start. That is the same code, but can talk only to its own release.
func (m *Machine) Upgrade() { m.upgrades.Add(1) }

// Node returns the running node, or nil from a stop until the next Start has returned.
func (m *Machine) Node() *node.Node {
	if p := m.running(); p != nil {
		return p.node
	}
	return nil
}

// FS returns a view of the volume, which works until the node stops.
func (m *Machine) FS(opts vfs.Options) (*vfs.FS, error) {
	n := m.Node()
	if n == nil {
		return nil, errs.New(errs.Unreachable, "%s is off", m.name())
	}
	return n.FS(opts)
}

// Disk returns the machine's store, for looking into. A stop replaces it.
func (m *Machine) Disk() *store.Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.disk
}

func (m *Machine) steady() time.Time { return time.Now().Add(-m.suspended.Load().slept()) }

// current returns the machine's process, which may still be starting, and whether the machine has lost power.
func (m *Machine) current() (p *process, unpowered bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.process, m.unpowered
}

func (m *Machine) hasProcess() bool {
	p, _ := m.current()
	return p != nil
}

func (m *Machine) running() *process {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.process; p != nil && !p.closing {
		select {
		case <-p.started:
			return p
		default:
		}
	}
	return nil
}

// Identity returns the machine's keys.
func (m *Machine) Identity() member.Identity { return m.self }
