// Package sim runs real nodes on a simulated network and simulated disks, in
// virtual time. All of it must be used inside one Bubble, or one synctest.Test.
// It holds no part of the protocol, and imports node and what is below it.
package sim

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Bubble runs f in virtual time, which moves on whenever all of f's goroutines
// wait. It is for ordinary programs: tests use synctest.Test. Calls may follow
// each other or overlap, but not nest. f must leave no goroutine behind.
//
// A run repeats best on one processor: see docs/testing.md.
func Bubble(f func()) {
	// synctest asks for a test only to report to it.
	synctest.Test(new(testing.T), func(*testing.T) { f() })
}

// World is one volume's machines, and the network between them. Its methods are safe for concurrent use.
type World struct {
	// Machines is by Index. Only Join changes it, so don't read it beside one.
	Machines []*Machine
	network

	cfg    Config
	volume member.ID
	root   member.Identity // the recovery key
	dying  sync.WaitGroup  // dead processes whose goroutines haven't all ended

	// These are set in a laid-out volume.
	roster *member.Roster
	table  *placement.Table
	ring   []*Machine // those that store, sorted by position

	mu   sync.Mutex
	byID map[member.ID]*Machine
}

func (w *World) machines() []*Machine {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.Machines
}

func (w *World) machine(id member.ID) *Machine {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.byID[id]
}

// Machine is one member: its keys, disk and clock, and the node that runs
// there, if one does. Its methods are safe for concurrent use.
type Machine struct {
	Index int
	ID    member.ID
	Role  member.Role

	world     *World
	self      member.Identity
	ticket    *member.Identity // if it is a guest
	position  [32]byte         // in Kademlia's key space
	skew      atomic.Int64
	upgrades  atomic.Int32
	suspended atomic.Pointer[suspension]

	mu        sync.Mutex
	disk      *store.Memory
	process   *process
	starts    int
	unpowered bool // it has lost power, so nothing answers for it
}

// suspension is a machine's latest sleep, and how long it had slept before.
type suspension struct {
	from, to time.Time
	before   time.Duration
}

func (n *suspension) slept() time.Duration {
	if n == nil {
		return 0
	}
	return n.before + min(time.Since(n.from), n.to.Sub(n.from))
}

// process is one run of a node.
type process struct {
	net     *endpoint
	started chan struct{} // closed when Start has returned
	node    *node.Node    // set before that, unless Start failed
	closing bool          // someone sees to the node's Close; under the machine's lock
}

// endpoint is one process's transport.Network.
type endpoint struct {
	machine   *Machine
	roster    *member.Roster
	release   int32 // its machine's upgrades when it started
	handler   atomic.Pointer[transport.Handler]
	handlers  *syncutil.Group
	life      context.Context
	end       context.CancelFunc
	unpowered atomic.Bool // it ended by a power loss

	mu     sync.Mutex
	met    map[*Machine]*endpoint // the last process of each machine that has shown its chain
	told   map[member.ID]bool     // whom other members have named
	routes []*Machine             // only ever appended to
	filled bool                   // routes has a laid-out volume's buckets
}
