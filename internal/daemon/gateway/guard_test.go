package gateway

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestBrowsersAndStrangersAreKeptOut(t *testing.T) {
	run(t, func(a, _ *site) {
		a.plant("page.html", "image.svg", "script.js")
		for _, target := range []string{"page.html", "image.svg", "script.js", a.share("page.html", time.Hour).URL} {
			h := a.do(200, "GET", target, "").Header()
			if h.Get("Content-Type") != "application/octet-stream" || !strings.HasPrefix(h.Get("Content-Disposition"), "attachment") ||
				!strings.Contains(h.Get("Content-Security-Policy"), "sandbox") {
				t.Errorf("%s has the headers %v", target, h)
			}
			rebound := newRequest("GET", target, nil)
			rebound.Host = "127.0.0.1.example"
			a.send(403, rebound)
		}
		a.do(403, "DELETE", "page.html", "", "Origin", "http://localhost:1")
		a.do(403, "GET", "page.html", "", "Sec-Fetch-Site", "same-site")
		a.do(401, "GET", "page.html", "", "Authorization", "")

		took := func(status int, r *http.Request, password string) time.Duration {
			t.Helper()
			began := time.Now()
			r.SetBasicAuth(userName, password)
			a.send(status, r)
			return time.Since(began)
		}
		fresh := func() *http.Request { return newRequest("OPTIONS", "", nil) }
		connected, elsewhere := fresh(), fresh()
		connectionOf(elsewhere).source = netip.MustParsePrefix("127.0.0.2/32")
		took(200, connected, secret)
		for range freeGuesses {
			a.equal(took(401, fresh(), "guess"), time.Duration(0))
		}
		a.equal(took(401, fresh(), ""), guessDelay)
		a.equal(took(200, fresh(), secret), guessDelay)
		a.equal(took(200, connected, secret)+took(200, elsewhere, secret), time.Duration(0))
		took(401, connected, "guess")
	})
}

// peer is a connection that only has an address, and notes its close.
type peer struct {
	net.Conn
	host   byte
	closed bool
}

func (p *peer) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, p.host)} }
func (p *peer) Close() error         { p.closed = true; return nil }

func TestIdleStrangersKeepNobodyOut(t *testing.T) {
	var open connections
	trusted, busy, other := &peer{host: 1}, &peer{host: 1}, &peer{host: 2}
	open.add(t.Context(), trusted).Value(connectionKey{}).(*connection).trusted.Store(true)
	open.add(t.Context(), busy).Value(connectionKey{}).(*connection).busy.Store(true)
	open.add(t.Context(), other)
	for range 2 * maxConnections {
		open.add(t.Context(), &peer{host: 1})
	}
	if len(open.all) != maxConnections || trusted.closed || busy.closed || other.closed {
		t.Errorf("%d are open; closed: trusted %v, busy %v, another source's %v", len(open.all), trusted.closed, busy.closed, other.closed)
	}
}
