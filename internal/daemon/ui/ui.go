// Package ui serves the status page, on loopback and behind a token. It translates
// between the page and the node, and decides nothing. It imports control, gateway, node and pathfs.
//
// The token is the first name of every path. A cookie would go to every other
// port of the loopback address too.
package ui

import (
	"cmp"
	"context"
	"crypto/rand"
	"embed"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"p2pfs/internal/node"
)

//go:embed page/*.html page/*.css page/*.js page/*.svg
var page embed.FS

// policy lets the page load its own files and ask its own node, and make no markup from a string.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Server is a running page.
type Server struct {
	api    api
	token  string
	url    string
	routes http.Handler
	http   http.Server

	life    context.Context // ends at Close
	end     context.CancelFunc
	serving sync.RWMutex // read-locked by each request
}

// Open serves the page on a free port of 127.0.0.1, with a new token.
func Open(n *node.Node, process Process, log *slog.Logger) (*Server, error) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("can't listen on 127.0.0.1 (%w): check that the loopback interface is up", err)
	}
	s := &Server{api: api{node: n, process: process}, token: rand.Text()}
	s.life, s.end = context.WithCancel(context.Background())
	s.url = fmt.Sprintf("http://%s/%s/", listener.Addr(), s.token)
	s.routes = http.StripPrefix("/"+s.token, s.api.routes())
	s.http = http.Server{
		Handler: s, ReadHeaderTimeout: requestTimeout, IdleTimeout: requestTimeout, WriteTimeout: requestTimeout, MaxHeaderBytes: maxRequest,
		BaseContext: func(net.Listener) context.Context { return s.life },
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	go func() { _ = s.http.Serve(netutil.LimitListener(listener, maxConnections)) }()
	return s, nil
}

// URL is the page's address. Whoever has it can do what the page can.
func (s *Server) URL() string { return s.url }

// Close returns once no request is using the node.
func (s *Server) Close() {
	s.end()
	_ = s.http.Close()
	s.serving.Lock()
	defer s.serving.Unlock()
}

// local reports whether a request is addressed to loopback, and comes from no other page. Any port will do, as a tunnel may change it.
func local(r *http.Request) bool {
	host, _, _ := net.SplitHostPort(r.Host)
	origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
	link := r.Method == http.MethodGet && r.Header.Get("Sec-Fetch-Dest") == "document"
	return (host == "127.0.0.1" || host == "localhost" || host == "::1") &&
		(origin == "" || origin == "http://"+r.Host) &&
		(site == "" || site == "none" || site == "same-origin" || link)
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.serving.RLock()
	defer s.serving.RUnlock()
	if s.life.Err() != nil {
		panic(http.ErrAbortHandler)
	}
	for name, value := range map[string]string{
		"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store",
		"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
	} {
		w.Header().Set(name, value)
	}
	first, rest, slash := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch {
	case !local(r):
		http.Error(w, "This page answers only at 127.0.0.1 or localhost, and to no other site.", http.StatusForbidden)
	case first == downloadDir:
		s.api.downloads.serve(w, r, rest)
	case !same(s.token, first):
		http.Error(w, "This address lacks the page's token, or has an old one. Run `p2pfs ui` for the right address.", http.StatusForbidden)
	case !slash:
		http.Redirect(w, r, "/"+s.token+"/", http.StatusFound)
	case strings.HasPrefix(rest, "api/"):
		s.routes.ServeHTTP(w, r)
	default:
		serveAsset(w, r, cmp.Or(rest, "index.html"))
	}
}

// types doesn't rest on the system's table, which on Windows may call a script plain text.
var types = map[string]string{
	".html": "text/html; charset=utf-8", ".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml",
}

func serveAsset(w http.ResponseWriter, r *http.Request, name string) {
	data, err := page.ReadFile("page/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", types[path.Ext(name)])
	_, _ = w.Write(data)
}

func (a *api) routes() http.Handler {
	mux := http.NewServeMux()
	route(mux, "status", a.status)
	route(mux, "invite", a.invite)
	route(mux, "search", a.search)
	route(mux, "list", onVolume(a.node, a.list))
	route(mux, "history", onVolume(a.node, listHistory))
	route(mux, "trash", onVolume(a.node, trash))
	route(mux, "restore", onVolume(a.node, restore))
	route(mux, "undelete", onVolume(a.node, undelete))
	route(mux, "writers", onVolume(a.node, writers))
	route(mux, "preview-undo", onVolume(a.node, previewUndo))
	route(mux, "undo", onVolume(a.node, confirmUndo))
	route(mux, "compare", onVolume(a.node, compare))
	route(mux, "download", onVolume(a.node, a.downloads.offer))
	route(mux, "downloaded", a.downloads.downloaded)
	route(mux, "conflicts", onVolume(a.node, a.conflicts))
	route(mux, "settle", onVolume(a.node, settle))
	route(mux, "preview", onVolume(a.node, a.downloads.preview))
	route(mux, "make-folder", onVolume(a.node, onFiles(makeFolder)))
	route(mux, "rename", onVolume(a.node, onFiles(rename)))
	route(mux, "preview-delete", onVolume(a.node, onFiles(previewDelete)))
	route(mux, "delete", onVolume(a.node, onFiles(confirmDelete)))
	route(mux, "existing", onVolume(a.node, onFiles(existing)))
	route(mux, "make-folders", onVolume(a.node, onFiles(makeFolders)))
	mux.HandleFunc("PUT /api/upload", a.upload)
	route(mux, "await-replicas", onVolume(a.node, onFiles(awaitReplicas)))
	route(mux, "sharing", a.sharing)
	route(mux, "share", onVolume(a.node, a.share))
	route(mux, "links", a.links)
	route(mux, "revoke", a.revoke)
	return mux
}

// route answers with the result or a failure. Each step of the work has a deadline, and it ends when the page goes.
func route[Out any](mux *http.ServeMux, name string, answer func(context.Context, request) (Out, error)) {
	mux.HandleFunc("POST /api/"+name, func(w http.ResponseWriter, r *http.Request) {
		conn := http.NewResponseController(w)
		var in request
		var out any
		_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
		err := unreadable(json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&in))
		_, _ = conn.SetReadDeadline(time.Time{}), conn.SetWriteDeadline(time.Time{})
		if err == nil {
			out, err = answer(r.Context(), in)
		}
		reply(w, in, out, err)
	})
}
