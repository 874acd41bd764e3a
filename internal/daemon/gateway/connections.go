package gateway

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

const maxConnections = 512

// connection is what the server knows of a client's connection.
type connection struct {
	net.Conn
	source  netip.Prefix // an IPv4 address, or an IPv6 /56
	trusted atomic.Bool  // it has given the password
	busy    atomic.Bool  // a request with the password or a link is being answered on it
}

type connectionKey struct{}

func connectionOf(r *http.Request) *connection {
	return r.Context().Value(connectionKey{}).(*connection)
}

// connections keeps their number within the limit by closing old ones, so that strangers who only hold them open keep nobody out.
type connections struct {
	mu  sync.Mutex
	all []*connection // the oldest first
}

// add is the server's ConnContext.
func (cs *connections) add(ctx context.Context, conn net.Conn) context.Context {
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	addr := remote.Addr().Unmap()
	c := &connection{Conn: conn}
	c.source, _ = addr.Prefix(min(addr.BitLen(), 56))
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if len(cs.all) >= maxConnections {
		cs.evict()
	}
	cs.all = append(cs.all, c)
	return context.WithValue(ctx, connectionKey{}, c)
}

// evict closes the oldest connection of the source that has the most strangers, or else the oldest that isn't busy.
func (cs *connections) evict() {
	strangers := map[netip.Prefix]int{}
	for _, c := range cs.all {
		if !c.trusted.Load() && !c.busy.Load() {
			strangers[c.source]++
		}
	}
	rank := func(c *connection) int {
		if c.busy.Load() {
			return -1
		} else if c.trusted.Load() {
			return 0
		}
		return strangers[c.source]
	}
	victim := slices.MaxFunc(cs.all, func(a, b *connection) int { return rank(a) - rank(b) })
	cs.all = slices.DeleteFunc(cs.all, func(c *connection) bool { return c == victim })
	conn := victim.Conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn() // a goodbye in TLS could wait
	}
	_ = conn.Close()
}

// track is the server's ConnState.
func (cs *connections) track(conn net.Conn, state http.ConnState) {
	if state == http.StateClosed {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		cs.all = slices.DeleteFunc(cs.all, func(c *connection) bool { return c.Conn == conn })
	}
}
