// Package stack is go-libp2p as p2pfs configures it: transports, limits, write
// pacing, and framed messages on streams. Members and joiners both run on it.
// It knows nothing of a volume, and imports only netaddr, transport, member and leaves.
package stack

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	tpt "github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// libp2p has no options for these.
func init() {
	// With the default of 8, a member's dead addresses would hold up dials through a relay, and hole punching.
	swarm.DefaultPerPeerRateLimit = MaxConnsPerPeer * 3 / 4
	client.DialTimeout = HelloTimeout // no context ends the wait for a relay's answer
}

// Host is a libp2p host, and the parts of it that it doesn't hand out.
type Host struct {
	host.Host
	Upgrader tpt.Upgrader
	QUIC     tpt.Transport

	gater *tcpHandshakes
}

// Close ends the host's connections, and starts no more dials.
func (h *Host) Close() error {
	h.gater.closing.Store(true)
	return h.Host.Close()
}

// DialWatcher is told of a TCP dial, and returns what to call with its outcome.
type DialWatcher func(p peer.ID, addr ma.Multiaddr) (finished func(error))

// Unwatched is the DialWatcher that does nothing.
func Unwatched(peer.ID, ma.Multiaddr) func(error) { return func(error) {} }

// New returns a host that listens nowhere yet, and advertises only what addrs returns.
// Peers that aren't trusted get small buffers.
func New(self member.Identity, addrs func(listening []ma.Multiaddr) []ma.Multiaddr, watch DialWatcher, trusted func(peer.ID) bool) (*Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(self.Key)
	if err != nil {
		return nil, fmt.Errorf("load this node's key: %w", err)
	}
	resources, err := newResources()
	if err != nil {
		return nil, fmt.Errorf("set the network's limits: %w", err)
	}
	h := &Host{gater: &tcpHandshakes{trusted: trusted}}
	newTCP := func(u tpt.Upgrader, r network.ResourceManager) (*watchedTCP, error) {
		h.Upgrader = u
		// SO_REUSEPORT would let two nodes share a port unnoticed.
		t, err := tcp.NewTCPTransport(u, r, nil, tcp.DisableReuseport())
		return &watchedTCP{t, watch}, err
	}
	h.Host, err = libp2p.New(
		libp2p.Identity(key), libp2p.UserAgent("p2pfs"), libp2p.NoListenAddrs,
		libp2p.Transport(newTCP), libp2p.Security(tls.ID, newTLS), libp2p.Muxer(yamux.ID, muxer{trusted}),
		libp2p.Transport(quic.NewTransport),
		libp2p.ResourceManager(&quicHandshakes{ResourceManager: resources, from: map[netip.Prefix]int{}}),
		libp2p.ConnectionGater(h.gater),
		// Nothing is trimmed: members stay, and the caller disconnects the others.
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.AddrsFactory(addrs),
		libp2p.SwarmOpts(swarm.WithDialRanker(rankAddrs)), libp2p.WithDialTimeout(DialTimeout),
		// Members that are switched off would look like a network without UDP or IPv6.
		libp2p.UDPBlackHoleSuccessCounter(nil), libp2p.IPv6BlackHoleSuccessCounter(nil),
		// The relay's client is added later, on authenticated connections only.
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery(), libp2p.Ping(false),
	)
	if err != nil {
		_ = resources.Close()
		return nil, fmt.Errorf("start the network: %w", err)
	}
	h.QUIC = h.Network().(*swarm.Swarm).TransportForDialing(ma.StringCast("/ip4/0.0.0.0/udp/0/quic-v1"))
	return h, nil
}

// watchedTCP reports each dial, as the swarm tells of none until all have failed.
type watchedTCP struct {
	*tcp.TcpTransport
	watch DialWatcher
}

// DialWithUpdates is how the swarm dials.
func (t *watchedTCP) DialWithUpdates(ctx context.Context, addr ma.Multiaddr, p peer.ID, updates chan<- tpt.DialUpdate) (tpt.CapableConn, error) {
	if punching, _, why := network.GetSimultaneousConnect(ctx); punching {
		ctx = network.WithSimultaneousConnect(ctx, true, why) // without SO_REUSEPORT, a listener answers
	}
	finished := t.watch(p, addr)
	conn, err := t.TcpTransport.DialWithUpdates(ctx, addr, p, updates)
	finished(err)
	return conn, err
}

// NewClient returns the host of a machine that isn't a member yet. It advertises no address, and can dial through a relay.
func NewClient(self member.Identity, trusted func(peer.ID) bool) (*Host, error) {
	h, err := New(self, func([]ma.Multiaddr) []ma.Multiaddr { return nil }, Unwatched, trusted)
	if err != nil {
		return nil, err
	}
	if err := client.AddTransport(OnConns{h, h.Network().DialPeer}, h.Upgrader); err != nil {
		_ = h.Close()
		return nil, err
	}
	return h, nil
}

// Anyone trusts every peer. It suits a client that listens nowhere.
func Anyone(peer.ID) bool { return true }

// DialDirect dials p at addrs and at those in the peerstore, without a relay and whatever has failed before.
func (h *Host) DialDirect(ctx context.Context, p peer.ID, addrs ...ma.Multiaddr) (network.Conn, error) {
	h.Peerstore().AddAddrs(p, addrs, peerstore.TempAddrTTL)
	return h.Network().DialPeer(network.WithForceDirectDial(ctx, "no backoff"), p)
}

// WhoIsAt returns the ID of the node at addr. libp2p dials only peers that it can name,
// but a handshake with a wrong ID reveals the right one, before ours is sent.
func (h *Host) WhoIsAt(ctx context.Context, addr ma.Multiaddr) (member.ID, error) {
	nobody, err := member.NewIdentity(rand.Reader)
	if err != nil {
		return member.ID{}, err
	}
	defer h.Peerstore().ClearAddrs(nobody.ID().Peer())
	_, err = h.DialDirect(ctx, nobody.ID().Peer(), addr)
	mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err)
	if !ok {
		return member.ID{}, DialCause(err)
	}
	if id, ok := member.FromPeer(mismatch.Actual); ok {
		return id, nil
	}
	return member.ID{}, errs.New(errs.Invalid, "another program than p2pfs has that port")
}

// DialCause cuts libp2p's account of every address down to one line.
func DialCause(err error) error {
	failed, ok := errors.AsType[*swarm.DialError](err)
	switch {
	case !ok:
		return err
	case len(failed.DialErrors) > 0:
		return failed.DialErrors[0].Cause
	case failed.Cause != nil:
		return failed.Cause
	}
	return swarm.ErrAllDialsFailed
}
