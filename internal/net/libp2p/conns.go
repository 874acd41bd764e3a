package libp2p

import (
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/semaphore"

	"p2pfs/internal/member"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/net/stack"
)

// maxUnauthConns bounds the connections that await a hello. Those of keys in the roster don't count.
const maxUnauthConns = 64

// connTable has a session for each connection, and a link for each member. It sends nothing.
type connTable struct {
	self    member.ID
	roster  *member.Roster
	log     *slog.Logger
	joiners sync.Map // the peer IDs that are being dialled for a ticket

	mu       sync.RWMutex // taken before a link's
	links    map[member.ID]*link
	sessions map[network.Conn]*session
}

// isMember is true of a guest too, once it has shown its pass.
func (t *connTable) isMember(id member.ID) bool { return t.roster.MayConnect(id) }

func (t *connTable) isGuest(id member.ID) bool {
	m, _ := t.roster.Lookup(id)
	return m.Guest()
}

func (t *connTable) trusts(p peer.ID) bool {
	id, ok := member.FromPeer(p)
	return ok && t.isMember(id)
}

func (t *connTable) link(id member.ID) *link {
	t.mu.RLock()
	l := t.links[id]
	t.mu.RUnlock()
	if l != nil {
		return l
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.links[id] == nil {
		t.links[id] = &link{peer: id, calls: semaphore.NewWeighted(maxCalls), bulk: semaphore.NewWeighted(maxBulkCalls)}
	}
	return t.links[id]
}

// pruneLinks forgets former members, and contacts that never proved themselves.
func (t *connTable) pruneLinks() {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.links, func(id member.ID, l *link) bool { return !t.isMember(id) && l.dialling() == nil })
}

func (t *connTable) eachAttempt(visit func(*attempt)) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, l := range t.links {
		if a := l.dialling(); a != nil {
			visit(a)
		}
	}
}

// watchTCP tells the attempt at a peer how a TCP dial goes.
func (t *connTable) watchTCP(p peer.ID, addr ma.Multiaddr) func(error) {
	id, _ := member.FromPeer(p)
	if a := t.link(id).dialling(); a != nil {
		return a.beginTCP(addr)
	}
	return stack.Unwatched(p, addr)
}

func (t *connTable) all() []*session {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.sessions))
}

// where returns the sessions that match, the oldest first.
func (t *connTable) where(match func(*session) bool) []*session {
	found := slices.DeleteFunc(t.all(), func(s *session) bool { return !match(s) })
	slices.SortFunc(found, func(a, b *session) int { return a.opened.Compare(b.opened) })
	return found
}

// with returns the sessions with one peer, the oldest first.
func (t *connTable) with(id member.ID) []*session {
	return t.where(func(s *session) bool { return s.peer == id })
}

// circuitsWith returns the authenticated, relayed sessions with one peer, the oldest first.
func (t *connTable) circuitsWith(id member.ID) []*session {
	return t.where(func(s *session) bool { return s.peer == id && s.relayed() && s.isAuthenticated() })
}

// direct returns the connection that calls to a member use, unless that is relayed.
func (t *connTable) direct(id member.ID) *session {
	if t.isMember(id) {
		if s := t.link(id).session(); s != nil && !s.relayed() {
			return s
		}
	}
	return nil
}

// session returns conn's session. A new one ends unless it is authenticated in time.
func (t *connTable) session(conn network.Conn) *session {
	t.mu.RLock()
	s := t.sessions[conn]
	t.mu.RUnlock()
	if s != nil {
		return s
	}
	id, possible := member.FromPeer(conn.RemotePeer())
	_, joiner := t.joiners.Load(conn.RemotePeer())
	s = &session{
		conn: conn, peer: id, inbound: joiner || conn.Stat().Direction == network.DirInbound,
		punched: netaddr.IsQUIC(conn.RemoteMultiaddr()) && len(t.circuitsWith(id)) > 0,
		origin:  originOf(conn), opened: time.Now(), authenticated: make(chan struct{}), ended: make(chan struct{}),
	}
	t.mu.Lock()
	if other := t.sessions[conn]; other != nil {
		t.mu.Unlock()
		return other
	}
	t.sessions[conn] = s
	s.deadline = time.AfterFunc(stack.HelloTimeout, func() {
		if !s.isAuthenticated() {
			t.end(s, errNoHello)
		}
	})
	t.mu.Unlock()
	if !possible || conn.IsClosed() {
		t.end(s, errDisconnected)
	} else if s.inbound && !t.isMember(id) {
		t.evictUnauthenticated()
	}
	return s
}

// originOf returns the interface address that a connection leaves from. QUIC's
// socket may be bound to none, and then the routing table tells: no packet is sent.
func originOf(conn network.Conn) ma.Multiaddr {
	if local := conn.LocalMultiaddr(); netaddr.IsIP(local) && !manet.IsIPUnspecified(local) {
		return local[:1]
	}
	ip, err := manet.ToIP(conn.RemoteMultiaddr())
	if err != nil {
		return nil
	}
	udp, err := net.DialUDP("udp", nil, &net.UDPAddr{IP: ip, Port: 1})
	if err != nil {
		return nil
	}
	defer udp.Close()
	origin, _ := manet.FromIP(udp.LocalAddr().(*net.UDPAddr).IP)
	return origin
}

func (t *connTable) evictUnauthenticated() {
	waiting := t.where(func(s *session) bool { return s.inbound && !s.isAuthenticated() && !t.isMember(s.peer) })
	for len(waiting) > maxUnauthConns {
		i := stack.Evictee(waiting, func(s *session) netip.Prefix { return stack.Subnet(s.remote()) })
		t.end(waiting[i], stack.ErrOverLimit)
		waiting = slices.Delete(waiting, i, i+1)
	}
}

// end closes a session's connection, without waiting for it. Calls move to the best connection that is left.
func (t *connTable) end(s *session, why error) {
	if s.ending.Swap(true) {
		return
	}
	t.mu.Lock()
	delete(t.sessions, s.conn)
	t.mu.Unlock()
	s.deadline.Stop()
	if t.isGuest(s.peer) && len(t.with(s.peer)) == 0 {
		t.roster.Guests().Gone(s.peer)
	}
	t.log.Debug("connection ends", "peer", s.peer, "addr", s.remote(), "why", why)
	go func() {
		_ = s.conn.Close()
		if s.isAuthenticated() && t.isMember(s.peer) && t.link(s.peer).session() == nil {
			for _, other := range t.with(s.peer) {
				if other.isAuthenticated() {
					t.link(s.peer).adopt(other)
				}
			}
		}
		s.why = why
		close(s.ended)
	}()
}
