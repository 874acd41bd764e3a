package gateway

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/daemon/share"
	"p2pfs/internal/daemon/webdav"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// Limits on the server.
const (
	maxHeaders   = 32 << 10 // bytes
	maxRequests  = 64       // that WebDAV answers at a time
	maxDownloads = 32       // of links at a time

	listenTimeout = 5 * time.Second  // for looking up the name to listen on
	headerTimeout = 10 * time.Second // for the TLS handshake, and for a request's headers
	stallTimeout  = time.Minute      // for more of a request's body, and for a short reply to leave
	queueTimeout  = 30 * time.Second // for a request's turn
	idleTimeout   = 2 * time.Minute
	closeTimeout  = 5 * time.Second // for requests to finish the steps that belong together
)

// server is one run of the HTTP server, with fixed settings.
type server struct {
	origin   string // how its URLs begin
	secure   bool
	password password
	view     *pathfs.FS
	dav      *webdav.Handler
	links    *share.Table

	requests, downloads *semaphore.Weighted

	http      http.Server
	life      context.Context
	end       context.CancelFunc
	accepting sync.WaitGroup
	serving   sync.RWMutex // read-locked by each request
}

// listen binds the address of some settings, and puts the port that it has got into them.
func listen(s *settings, cert *certificate) (_ net.Listener, origin string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), listenTimeout)
	defer cancel()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.Listen)
	if err != nil {
		return nil, "", fmt.Errorf("%w: free that address, or choose another with `p2pfs webdav --listen`", err)
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	if s.Listen = net.JoinHostPort(s.host(), port); cert == nil {
		return listener, "http://" + s.Listen, nil
	}
	// With HTTP/1.1 alone, the limit on connections also bounds the requests.
	listener = tls.NewListener(listener, &tls.Config{GetCertificate: cert.get, NextProtos: []string{"http/1.1"}})
	return listener, "https://" + net.JoinHostPort(cert.hostFor(s.host()), port), nil
}

// newServer returns a server that owns view, and has yet to be given a listener.
func newServer(origin, secret string, view *pathfs.FS, readOnly bool, links *share.Table, log *slog.Logger) *server {
	s := &server{
		origin: origin, secure: strings.HasPrefix(origin, "https:"), password: newPassword(secret), view: view, dav: webdav.New(view, readOnly, log),
		links: links, requests: semaphore.NewWeighted(maxRequests), downloads: semaphore.NewWeighted(maxDownloads),
	}
	s.life, s.end = context.WithCancel(context.Background())
	open := new(connections)
	s.http = http.Server{
		Handler: s, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, WriteTimeout: stallTimeout, MaxHeaderBytes: maxHeaders,
		BaseContext: func(net.Listener) context.Context { return s.life }, ConnContext: open.add, ConnState: open.track,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug), // strangers must not fill the log
	}
	return s
}

func (s *server) serve(listener net.Listener) {
	s.accepting.Go(func() { _ = s.http.Serve(listener) })
}

// close returns once the address is free, no request is using the node, and all locks have ended.
func (s *server) close() {
	s.end()
	_ = s.http.Close()
	s.accepting.Wait()
	interrupt := time.AfterFunc(closeTimeout, func() { _ = s.view.Close() })
	s.serving.Lock()
	defer s.serving.Unlock()
	interrupt.Stop()
	s.dav.Close()
	_ = s.view.Close() // every write has been a whole file
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.serving.RLock()
	defer s.serving.RUnlock()
	if s.life.Err() != nil {
		panic(http.ErrAbortHandler)
	}
	for name, value := range map[string]string{
		"Content-Security-Policy": "default-src 'none'; sandbox", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer",
		"Cross-Origin-Resource-Policy": "same-origin", "Cache-Control": "private, no-cache", "X-Robots-Tag": "noindex",
	} {
		w.Header().Set(name, value)
	}
	conn := http.NewResponseController(w)
	defer func() { _ = conn.SetWriteDeadline(time.Now().Add(stallTimeout)) }() // the work may have taken long
	if r.ContentLength != 0 {
		_ = conn.SetReadDeadline(time.Now().Add(stallTimeout)) // also for a body that is only discarded
		r = r.WithContext(r.Context())                         // net/http goes on using the original's body
		r.Body = &body{ReadCloser: r.Body, conn: conn}
	}
	if err := s.route(w, r); err != nil {
		httpfile.Fail(w, err)
	}
}

func (s *server) route(w http.ResponseWriter, r *http.Request) error {
	// Another site can point its own name at the loopback address. With TLS, it would lack a certificate for that name.
	if host := strings.ToLower((&url.URL{Host: r.Host}).Hostname()); !s.secure && host != "localhost" && !isLoopback(host) {
		return httpfile.Refuse(http.StatusForbidden, "Without TLS, this server answers only at 127.0.0.1 or localhost.")
	}
	if strings.HasPrefix(r.URL.Path, share.Prefix) {
		download, err := s.links.Find(r, s.view)
		if err != nil {
			w.Header().Set("Allow", "GET, HEAD")
			return err
		}
		return inTurn(s.downloads, download, w, r)
	}
	switch ours := strings.HasPrefix(r.URL.Path+"/", webdav.Prefix); {
	case fromAnotherSite(r): // a browser would add the password that it remembers, or ask for it
		return httpfile.Refuse(http.StatusForbidden, "This server answers no request that another site makes.")
	case !s.password.accepts(r, connectionOf(r)):
		w.Header().Set("WWW-Authenticate", `Basic realm="p2pfs", charset="UTF-8"`)
		return httpfile.Refuse(http.StatusUnauthorized, "This needs the user and the password that `p2pfs webdav` prints.")
	case ours:
		return inTurn(s.requests, s.dav.ServeHTTP, w, r)
	case r.Method == http.MethodOptions: // Windows asks at the top of the server
		s.dav.Options(w)
		return nil
	}
	return httpfile.Refuse(http.StatusNotFound, "The volume is at %s%s", s.origin, webdav.Prefix)
}

// fromAnotherSite reports whether a page has made a request. The server has none of its own.
func fromAnotherSite(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return r.Header.Get("Origin") != "" || site != "" && site != "none"
}

// inTurn answers a request once one of some places is free.
func inTurn(places *semaphore.Weighted, answer http.HandlerFunc, w http.ResponseWriter, r *http.Request) error {
	waiting, cancel := context.WithTimeout(r.Context(), queueTimeout)
	defer cancel()
	if places.Acquire(waiting, 1) != nil {
		return errs.New(errs.Busy, "the server is busy: try again later")
	}
	defer places.Release(1)
	c := connectionOf(r)
	c.busy.Store(true)
	defer c.busy.Store(false)
	answer(w, r)
	return nil
}

// body gives each read of a request's body a deadline of its own.
type body struct {
	io.ReadCloser
	conn *http.ResponseController
	err  error // after the end, a deadline would cancel the request
}

func (b *body) Read(p []byte) (n int, _ error) {
	if b.err == nil {
		deadline := time.Now().Add(stallTimeout)
		_, _ = b.conn.SetReadDeadline(deadline), b.conn.SetWriteDeadline(deadline) // the first read may send "100 Continue"
		n, b.err = b.ReadCloser.Read(p)
	}
	return n, b.err
}
