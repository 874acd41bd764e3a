package libp2p

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"p2pfs/internal/member"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/syncutil"
)

const (
	maxCircuits = 512      // per member; each takes one of its streams
	relayBuffer = 64 << 10 // bytes, each way of a circuit
	// A reservation ends with its member's last connection, and so needs no renewing.
	reservationTime = 10 * 365 * 24 * time.Hour
	reserveTimeout  = 10 * time.Second
	relaysAsked     = 6 // at a time
)

// relays is both sides of libp2p's circuit relay. Every member is a relay
// for the members that it has a direct connection to.
type relays struct {
	stack   *stack.Host
	conns   *connTable
	tasks   *syncutil.Group
	service *relay.Relay
	paused  atomic.Bool // this node relays nothing
}

func (r *relays) start() (err error) {
	direct := stack.OnConns{Host: r.stack, Pick: func(_ context.Context, p peer.ID) (network.Conn, error) {
		id, _ := member.FromPeer(p)
		if s := r.conns.direct(id); s != nil {
			return s.conn, nil
		}
		return nil, errDisconnected
	}}
	if err := client.AddTransport(direct, r.stack.Upgrader); err != nil {
		return fmt.Errorf("start the relay's client: %w", err)
	}
	// With no Limit a circuit has no bound in bytes or time. The gate bounds that of an unauthenticated peer.
	r.service, err = relay.New(direct, relay.WithACL(r), relay.WithResources(relay.Resources{
		ReservationTTL: reservationTime, MaxCircuits: maxCircuits, BufferSize: relayBuffer,
		MaxReservations: stack.MaxConns, MaxReservationsPerIP: stack.MaxConns, MaxReservationsPerASN: stack.MaxConns,
	}))
	if err != nil {
		return fmt.Errorf("start the relay: %w", err)
	}
	return nil
}

// AllowReserve also notes the reservation, so that nobody is sent into a circuit before it.
func (r *relays) AllowReserve(p peer.ID, _ ma.Multiaddr) bool {
	id, _ := member.FromPeer(p)
	for _, s := range r.conns.with(id) {
		s.hasReserved.Store(true)
	}
	return r.conns.trusts(p)
}

// AllowConnect lets members reach members, and unknown peers reach admins, who may have invited them.
func (r *relays) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	caller, _ := member.FromPeer(from)
	callee, _ := member.FromPeer(to)
	_, known := r.conns.roster.Lookup(caller)
	m, _ := r.conns.roster.Lookup(callee)
	return !r.paused.Load() && r.conns.isMember(callee) && (r.conns.isMember(caller) || !known && m.Role == member.Admin)
}

// canRelayTo reports whether a circuit through this node would reach id.
func (r *relays) canRelayTo(id member.ID) bool {
	to := r.conns.direct(id)
	return !r.paused.Load() && to != nil && to.hasReserved.Load()
}

func (r *relays) setPaused(paused bool) {
	if r.paused.Store(paused); !paused {
		return
	}
	for _, s := range r.conns.all() {
		for _, st := range s.conn.GetStreams() {
			if st.Protocol() == protoHop && st.Stat().Direction == network.DirInbound {
				go st.Reset() //nolint:errcheck // it may wait for a congested connection
			}
		}
	}
}

// reserve lets others reach this node through the peer of a direct connection.
func (r *relays) reserve(s *session) {
	if s.relayed() || r.conns.isGuest(s.peer) || s.reserved.Swap(true) {
		return
	}
	r.tasks.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, reserveTimeout)
		defer cancel()
		on := stack.OnConns{Host: r.stack, Pick: func(context.Context, peer.ID) (network.Conn, error) { return s.conn, nil }}
		if _, err := client.Reserve(ctx, on, peer.AddrInfo{ID: s.peer.Peer()}); err != nil {
			s.reserved.Store(false) // the next sweep tries again
		}
	})
}

// dial connects through the first member that says it can relay to id, or returns nil.
func (r *relays) dial(ctx context.Context, id member.ID) network.Conn {
	asked := slices.DeleteFunc(r.candidates(), func(s *session) bool { return s.peer == id })
	asking, cancel := context.WithTimeout(ctx, probeTimeout)
	via, found := firstOf(asked[:min(len(asked), relaysAsked)], func(s *session) bool {
		reply, err := probe(asking, s.conn, probeRequest{RelayTo: &id})
		return err == nil && reply.CanRelay
	})
	if cancel(); !found {
		return nil
	}
	p, addr := id.Peer(), netaddr.Circuit(nil, via.peer)
	r.stack.Peerstore().AddAddr(p, addr, peerstore.TempAddrTTL)
	defer r.stack.Peerstore().SetAddr(p, addr, 0)
	r.stack.Network().(*swarm.Swarm).Backoff().Clear(p)
	conn, err := r.stack.Network().DialPeer(ctx, p)
	if err != nil {
		r.conns.log.Debug("no circuit", "to", id, "via", via.peer, "err", err)
	}
	return conn
}

// candidates lists the direct connections, the likeliest to be in everyone's
// reach first, and equal ones in a new order each time.
func (r *relays) candidates() []*session {
	all := r.conns.where(func(s *session) bool { return r.conns.direct(s.peer) == s && !r.conns.isGuest(s.peer) })
	shuffleByRank(all, func(s *session) int {
		switch {
		case manet.IsPrivateAddr(s.remote()):
			return 0
		case s.inbound || s.punched:
			return 1
		}
		return 2
	})
	return all
}

// shuffleByRank puts the highest ranks first, and each rank's items in random order.
func shuffleByRank[T any](items []T, rank func(T) int) {
	rand.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	slices.SortStableFunc(items, func(a, b T) int { return cmp.Compare(rank(b), rank(a)) })
}
