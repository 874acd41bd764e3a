// Package quorum is the asking side of reads and writes: it finds a key's replicas through a Locator,
// waits for a majority of them, and repairs the stale ones. It imports local, rpc, peers, replica and kad.
package quorum

import (
	"context"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/kad"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// Config is what a Client and the locators are made of.
type Config struct {
	peers.Base
	Verifier *replica.Verifier
	Router   *kad.Router
	Leases   *lease.Holder
	// Busy reports whether this node has changes to a PKB to send.
	Busy func(pkb.ID) bool
}

// Query asks for a PKB.
type Query struct {
	ID pkb.ID
	// Known is what the caller has. It is neither sent again nor passed on.
	Known pkb.Siblings
	// Floor is what the result must include.
	Floor pkb.Vector
	// MayLack is set if the PKB may not exist.
	MayLack bool
	// Attempt, if set, is a claim of a lease that travels with a Get.
	Attempt *lease.Attempt
	// Quiet recalls no lease, so the result may lack what another node hasn't sent yet.
	Quiet bool
}

// Result is the answer to a Query.
type Result struct {
	// Found is what other holders have. With Known, it includes Floor.
	Found pkb.Siblings
	// Degraded is set if fewer than a majority of the replicas answered.
	Degraded bool

	// slow is set if that is only because replicas that are online took too long.
	slow bool
}

// errLacks is for a replica that has answered, but not with what is needed.
var errLacks = errs.New(errs.Unreachable, "the replica doesn't have it")

func (q Query) satisfied(found pkb.Siblings) bool {
	all, _ := q.Known.Add(found...)
	return (q.MayLack || len(all) > 0) && all.Vector().Includes(q.Floor)
}

// fits reports whether one replica's siblings are enough for a lookup.
func (q Query) fits(found pkb.Siblings) bool {
	return len(found) > 0 && found.Vector().Includes(q.Floor)
}

func (q Query) request(only bool) *replica.GetRequest {
	request := &replica.GetRequest{ID: q.ID, Known: q.Known.Hashes(), Only: only}
	if only {
		request.Floor = q.Floor
	}
	return request
}

// verified adapts a visitor of verified versions to kad.Router.Route.
func (c *Config) verified(ctx context.Context, q Query, visit func(member.ID, pkb.Siblings) bool) func(member.ID, *kad.Reply) bool {
	return func(from member.ID, reply *kad.Reply) bool {
		found, err := c.Verifier.Siblings(ctx, from, q.ID, q.Known, &reply.Get)
		return err == nil && visit(from, found)
	}
}

// mayAnswer reports whether a member may be online, and part of majorities.
func (c *Config) mayAnswer(id member.ID) bool {
	return id != rpc.Nobody && !c.Peers.Down(id) && !c.Peers.Refilling(id)
}

// poll is the replicas' answers to one read.
type poll struct {
	answered []member.ID
	has      []pkb.Siblings
	found    pkb.Siblings
}

func (p *poll) add(from member.ID, siblings pkb.Siblings) {
	p.answered, p.has = append(p.answered, from), append(p.has, siblings)
	p.found, _ = p.found.Add(siblings...)
}

// readRepair sends the replicas among those that answered what they lack.
func (c *Config) readRepair(ctx context.Context, t *placement.Table, p *poll, replicas []member.ID) {
	if c.Env.Guest { // it can't tell whether a collection is dropping what it has just read
		return
	}
	ctx, cancel := context.WithTimeout(ctx, peers.CallLimit)
	defer cancel()
	for i, id := range p.answered {
		request := &replica.PutRequest{Kind: blockstore.PKB}
		for _, v := range p.found {
			if !p.has[i].Accounts(v) {
				request.Blocks = append(request.Blocks, replica.Keyed{Key: v.ID, Data: v.Raw})
			}
		}
		if len(request.Blocks) > 0 && slices.Contains(replicas, id) {
			_, _ = replica.Put.CallAt(ctx, c.Net, id, t, request) // anti-entropy mends what this misses
		}
	}
}

// Locator finds a key's replicas: ByTable in an agreed table, and ByRouting with Kademlia lookups.
// The methods that take no context send nothing.
type Locator interface {
	// Exact reports whether any two majorities of a key share a replica. Leases and garbage collection rest on that.
	Exact() bool
	// Placed reports whether a member has a share of the keys.
	Placed(t *placement.Table, m member.Member) bool
	// Replicas returns the members that should hold a key now.
	Replicas(t *placement.Table, key blockstore.Key) []member.ID
	// Quorum returns who decides on a key, as far as this node can tell. It may name rpc.Nobody.
	Quorum(t *placement.Table, key blockstore.Key) placement.Quorum
	// Locate returns who decides on each key, and asks if it has to.
	Locate(ctx context.Context, t *placement.Table, keys ...blockstore.Key) []placement.Quorum
	// Listers returns whom to ask for a listing of each range, and which of them together miss no write.
	Listers(t *placement.Table) func(placement.Range) (ids []member.ID, enough func(answered []member.ID) bool)
	// Read returns what a majority of a PKB's replicas has, and repairs the stale ones afterwards.
	Read(ctx context.Context, q Query) Result
	// Lookup returns the versions of the nearest replica that has q.Floor, or false if none has.
	Lookup(ctx context.Context, q Query) (pkb.Siblings, bool)
	// Seek returns the order in which to ask a CHB's replicas, or the CHB if finding them has brought it.
	// In a crowd of readers it never brings the CHB, and gives the crowd the same first replica.
	Seek(ctx context.Context, id chb.ID, replicas []member.ID, crowd bool) (data []byte, order []member.ID)
}
