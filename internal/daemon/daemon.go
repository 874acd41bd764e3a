// Package daemon runs a node as a process: a home, its store, a libp2p host, mounts
// and the control socket, in the foreground or detached. It may import everything but the commands.
//
// run.go has the life of the process, instance.go that of a node in any process, and start.go the order of its start.
// routes.go says who answers each request. The parts with state of their own are mountTable, network and page.
package daemon

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/daemon/metrics"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Options is one start of a node.
type Options struct {
	Home home.Dir // empty for a guest
	control.MountRequest
	CPUProfile string // an absolute path, or empty
	NoCreate   bool   // a home that has no volume is an error, unless there is a ticket
	Embedded   bool   // the process is a user's program, whose settings stay as they are
	Service    bool   // it makes no volume, and seals the mount point

	temporary bool // see Attach
}

// Output is where a node speaks to whoever started it. Any field may be nil.
type Output struct {
	Notice   func(line string)
	Ready    func()
	Warnings io.Writer // takes the log's warnings too
}

func (o Output) orSilent() Output {
	if o.Notice == nil {
		o.Notice = func(string) {}
	}
	if o.Ready == nil {
		o.Ready = func() {}
	}
	if o.Warnings == nil {
		o.Warnings = io.Discard
	}
	return o
}

// daemon is one run of a node. A part is nil until the start has reached it, and then fixed.
type daemon struct {
	out     Output
	home    *home.Home // once the node runs, only mounts changes what it remembers
	log     *slog.Logger
	server  *control.Server
	self    member.Identity
	guest   *member.Identity // the ticket's key, if the node is a guest
	flags   home.Flags       // with the defaults filled in
	listen  []string
	store   store.Store
	roster  *member.Roster
	metrics *metrics.Server // stays nil if they are off
	net     *network
	mounts  *mountTable
	node    *node.Node
	page    page
	gateway *gateway.Gateway
	clients *syncutil.Group // the connections of other processes that use files
	holds   *holds          // nil unless the node is temporary

	life          context.Context // ends when the node is asked to stop
	end           context.CancelFunc
	background    sync.WaitGroup
	reopen        atomic.Bool              // the store has failed, or the member's role holds other keys
	changingRoles atomic.Int64             // commands that change a role, for which a restart waits
	declaring     syncutil.Locks[struct{}] // one look for the recovery key at a time
	stopAsked     atomic.Bool              // by a command
	stopped       chan struct{}            // closed once unsent and stopErr are set
	unsent        int                      // files whose changes it had yet to send
	stopErr       error
}

// restarts reports whether the node starts again once it has stopped.
func (d *daemon) restarts() bool { return d.reopen.Load() && !d.stopAsked.Load() }

// member returns what the roster has on this node.
func (d *daemon) member() member.Member {
	m, _ := d.roster.Lookup(d.self.ID())
	return m
}

func (d *daemon) restart() {
	d.reopen.Store(true)
	d.end()
}

// followRole restarts the node if its role now holds other keys, and reports whether it does.
func (d *daemon) followRole() bool {
	outdated := d.node.Outdated()
	if outdated && d.life.Err() == nil {
		d.log.Warn("this member's role has changed, so the node starts again; files that are open will give errors", "role", d.member().Role)
		d.restart()
	}
	return outdated
}
