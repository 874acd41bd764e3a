package stack

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"p2pfs/internal/net/netaddr"
)

// Limits that hold for every peer, sized for members. Unauthenticated peers meet tighter ones too.
const (
	MaxConns          = 8192
	maxConnsPerSubnet = 1024 // an office behind one address
	MaxConnsPerPeer   = 64   // counts dials in flight, and what earlier runs of the peer left behind
	MaxStreamsPerPeer = 1024 // each way; an inbound one counts until its handler returns
	connsPerSecond    = 100  // from one subnet, after a burst of maxConnsPerSubnet

	subnet4, subnet6 = 32, 56 // bits

	DialTimeout  = 8 * time.Second  // libp2p gives private addresses 5 s
	HelloTimeout = 5 * time.Second  // for a connected peer to prove that it is a member
	JoinTimeout  = 30 * time.Second // for a joiner to receive the roster
)

// ErrOverLimit ends what an unauthenticated peer may not have.
var ErrOverLimit = errors.New("over the limit for unauthenticated peers")

// Evictee returns the index of the connection that must make way, in a list with the oldest
// first. It is the oldest from the subnet that has the most, so a flood pushes out only itself.
func Evictee[T any](waiting []T, from func(T) netip.Prefix) int {
	count, most := map[netip.Prefix]int{}, 0
	for _, w := range waiting {
		count[from(w)]++
		most = max(most, count[from(w)])
	}
	return slices.IndexFunc(waiting, func(w T) bool { return count[from(w)] == most })
}

// newResources bounds memory through the number of streams. It sets no limit in
// bytes, since yamux books windows that it never fills, and drops the whole
// connection when a booking is refused.
func newResources() (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		System: rcmgr.ResourceLimits{Conns: MaxConns},
		PeerDefault: rcmgr.ResourceLimits{
			Conns: MaxConnsPerPeer, StreamsInbound: MaxStreamsPerPeer, StreamsOutbound: MaxStreamsPerPeer,
		},
	}.Build(rcmgr.InfiniteLimits)
	pace := rate.Limit{RPS: connsPerSecond, Burst: maxConnsPerSubnet}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: subnet4, ConnCount: maxConnsPerSubnet}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: subnet6, ConnCount: maxConnsPerSubnet}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: subnet4, Limit: pace}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: subnet6, Limit: pace}},
			GracePeriod:      time.Minute,
		}}))
}

// Subnet returns what counts as one sender: an IPv4 address, or an IPv6 customer's network.
func Subnet(addr ma.Multiaddr) netip.Prefix {
	raw, _ := manet.ToIP(addr)
	ip, _ := netip.AddrFromSlice(raw)
	bits := subnet6
	if ip = ip.Unmap(); ip.Is4() {
		bits = subnet4
	}
	prefix, _ := ip.Prefix(bits)
	return prefix
}

// Limits on inbound handshakes, before anyone is known by a key. Each transport
// has its own, so that a flood on one leaves the other open.
const (
	MaxHandshakes     = 256
	HandshakeTimeout  = 5 * time.Second
	maxQUICPerSource  = 64 // one that has begun can't be evicted
	verifyQUICSources = 32 // with more under way, a sender must first prove its address
)

// tcpHandshakes holds inbound TCP and relayed connections until their handshake is over.
// When it is full it evicts one, where libp2p would turn the newcomer away.
type tcpHandshakes struct {
	closing atomic.Bool
	trusted func(peer.ID) bool

	mu      sync.Mutex
	waiting []*pendingConn // the oldest first
}

type pendingConn struct {
	conn     network.ConnMultiaddrs
	from     netip.Prefix
	peer     peer.ID // once it is known
	deadline *time.Timer
}

// InterceptAccept is given the socket for TCP and circuits. For QUIC it comes after the handshake.
func (l *tcpHandshakes) InterceptAccept(conn network.ConnMultiaddrs) bool {
	if _, raw := conn.(net.Conn); !raw {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	a := &pendingConn{conn: conn, from: Subnet(conn.RemoteMultiaddr())}
	a.deadline = time.AfterFunc(HandshakeTimeout, func() {
		if l.remove(func(other *pendingConn) bool { return other == a }) {
			_ = conn.(io.Closer).Close()
		}
	})
	if l.waiting = append(l.waiting, a); len(l.waiting) > MaxHandshakes {
		i := Evictee(l.waiting, func(a *pendingConn) netip.Prefix { return a.from })
		l.waiting[i].deadline.Stop()
		go l.waiting[i].conn.(io.Closer).Close()
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	return true
}

// InterceptSecured keeps counting an untrusted peer, as it can still stall the choice of a muxer.
func (l *tcpHandshakes) InterceptSecured(_ network.Direction, p peer.ID, conn network.ConnMultiaddrs) bool {
	trusted := l.trusted(p)
	l.remove(func(a *pendingConn) bool {
		if a.conn == conn {
			a.peer = p
		}
		return a.conn == conn && trusted
	})
	return true
}

// InterceptUpgraded stops counting a connection whose handshake is over.
func (l *tcpHandshakes) InterceptUpgraded(conn network.Conn) (bool, control.DisconnectReason) {
	l.remove(func(a *pendingConn) bool {
		return a.peer == conn.RemotePeer() && a.conn.RemoteMultiaddr().Equal(conn.RemoteMultiaddr())
	})
	return true, 0
}

func (*tcpHandshakes) InterceptPeerDial(peer.ID) bool { return true }

// InterceptAddrDial ends the dials that are just starting when the host closes. The swarm doesn't
// wait for those, and panics if one still has an address once the transports have gone.
func (l *tcpHandshakes) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return !l.closing.Load() }

func (l *tcpHandshakes) remove(match func(*pendingConn) bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.waiting, match)
	if i >= 0 {
		l.waiting[i].deadline.Stop()
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	return i >= 0
}

// quicHandshakes counts inbound QUIC handshakes, of which only the resource manager hears.
type quicHandshakes struct {
	network.ResourceManager

	mu      sync.Mutex
	waiting int
	from    map[netip.Prefix]int
}

func (q *quicHandshakes) OpenConnection(dir network.Direction, usefd bool, addr ma.Multiaddr) (network.ConnManagementScope, error) {
	if dir != network.DirInbound || !netaddr.IsQUIC(addr) {
		return q.ResourceManager.OpenConnection(dir, usefd, addr)
	}
	from := Subnet(addr)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting >= MaxHandshakes || q.from[from] >= maxQUICPerSource {
		return nil, ErrOverLimit
	}
	scope, err := q.ResourceManager.OpenConnection(dir, usefd, addr)
	if err != nil {
		return nil, err
	}
	q.waiting++
	q.from[from]++
	return handshakeScope{scope, sync.OnceFunc(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.waiting--
		if q.from[from]--; q.from[from] == 0 {
			delete(q.from, from)
		}
	})}, nil
}

// VerifySourceAddress keeps forged senders from using up the limit.
func (q *quicHandshakes) VerifySourceAddress(net.Addr) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.waiting >= verifyQUICSources
}

type handshakeScope struct {
	network.ConnManagementScope
	over func()
}

func (h handshakeScope) SetPeer(p peer.ID) error { h.over(); return h.ConnManagementScope.SetPeer(p) }
func (h handshakeScope) Done()                   { h.over(); h.ConnManagementScope.Done() }
