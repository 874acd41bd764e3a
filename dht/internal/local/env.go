// Package local is what a node knows about itself without the network: its resources,
// its view of the placement table and the members, and the age of its disk.
// It is the lowest part of the DHT, and imports none of the others.
package local

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"sync/atomic"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Env is the resources and signals that the parts of the DHT share. It holds none of the parts.
type Env struct {
	Self      member.ID
	Key       ed25519.PrivateKey
	Run       uint64 // tells this run of the node from all others
	StoreSize int64
	Guest     bool // this node is one
	Roster    *member.Roster
	Store     store.Store
	Blocks    *blockstore.Store
	Now       func() time.Time // the wall clock, which may be wrong
	Log       *slog.Logger
	Work      *syncutil.Group

	Repairs *Repairs
	Fence   Fence
	Changed syncutil.Event // a peer came or went, or the table changed
	Used    Latest         // when a file was last read or written through this node
	Leaving atomic.Bool    // the node acts as one with no room
	Paused  atomic.Bool    // the node is offline on purpose

	Sent, Received atomic.Int64 // bytes of requests and replies
}

// Stores reports whether this node wants replicas.
func (e *Env) Stores() bool { return e.StoreSize > 0 && !e.Leaving.Load() }

// MayWrite reports whether a member may sign new versions. Others have limits on what they can make this node do.
func (e *Env) MayWrite(id member.ID) bool {
	now, _ := e.Roster.MayWrite(id)
	return now
}

// IsGuest reports whether a peer is a guest, of which a node keeps nothing for long.
func (e *Env) IsGuest(id member.ID) bool {
	m, _ := e.Roster.Lookup(id)
	return m.Guest()
}

// Room returns how many more bytes this node can take as replicas.
func (e *Env) Room() int64 {
	free, err := e.Store.Free()
	if err != nil {
		return 0
	}
	return max(0, min(free, e.Blocks.Room(blockstore.CHB)))
}

// Holds reports whether this node holds a block as a replica.
func (e *Env) Holds(kind blockstore.Kind, key blockstore.Key) bool {
	_, held, _ := e.Blocks.Held(kind, key) // the caller's next step meets the error
	return held
}

// InUse reports whether a file has been read or written within the last second.
func (e *Env) InUse() bool { return e.Used.Within(time.Second) }

// Members returns the IDs of all members.
func (e *Env) Members() (ids []member.ID) {
	for _, m := range e.Roster.Members() {
		ids = append(ids, m.ID)
	}
	return ids
}

// Storing returns the IDs of the members that offer room.
func (e *Env) Storing() (ids []member.ID) {
	for _, m := range e.Roster.Members() {
		if m.StoreSize > 0 {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// Copies returns how many replicas a key should have: k, or all storing members if they are fewer.
func (e *Env) Copies() int {
	k, storing := e.Roster.Settings().Replicas, 0
	for _, m := range e.Roster.Members() {
		if m.StoreSize > 0 {
			if storing++; storing == k {
				break
			}
		}
	}
	return max(storing, 1)
}

// Latest is when something last happened. It is safe for concurrent use.
type Latest struct{ unixNano atomic.Int64 }

// Note records that it has happened now.
func (l *Latest) Note() { l.unixNano.Store(time.Now().UnixNano()) }

// Within reports whether it has happened within a period.
func (l *Latest) Within(period time.Duration) bool {
	return time.Since(time.Unix(0, l.unixNano.Load())).Abs() < period
}

// Amount is a number of CHBs, and their stored size.
type Amount struct {
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
}

// Counter adds up an Amount. It is safe for concurrent use.
type Counter struct{ blocks, bytes atomic.Int64 }

// Add counts one block.
func (c *Counter) Add(data []byte) {
	c.blocks.Add(1)
	c.bytes.Add(int64(len(data)))
}

// Amount returns the sum so far.
func (c *Counter) Amount() Amount { return Amount{c.blocks.Load(), c.bytes.Load()} }

// Repairs is how the other parts ask for rounds of anti-entropy, and see how far it has got.
// Whoever asks gets a ticket, which is done when a round that began later has succeeded.
type Repairs struct {
	// Bell rings when a round is asked for.
	Bell syncutil.Bell
	// Behind is set from the start of the node until the first round has succeeded.
	Behind atomic.Bool
	// Copied is the last table for which all that must be copied has been.
	Copied atomic.Uint64
	// SuspendedUntil is when copying may go on during a sweep, in Unix nanoseconds of the time package.
	SuspendedUntil atomic.Int64

	asked, done atomic.Uint64
	finished    syncutil.Event
}

// Ask asks for a round.
func (r *Repairs) Ask() (ticket uint64) {
	defer r.Bell.Ring()
	return r.asked.Add(1)
}

// Asked returns the latest ticket.
func (r *Repairs) Asked() uint64 { return r.asked.Load() }

// Finish notes the success of a round that began when ticket was the latest.
func (r *Repairs) Finish(ticket uint64) {
	r.Behind.Store(false)
	r.done.Store(ticket)
	r.finished.Fire()
}

// Wait reports whether ticket is done within limit.
func (r *Repairs) Wait(ctx context.Context, ticket uint64, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		finished := r.finished.Next()
		if done := r.done.Load() >= ticket; done || syncutil.On(ctx, finished) != nil {
			return done
		}
	}
}
