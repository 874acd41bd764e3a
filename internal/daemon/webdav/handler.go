// Package webdav answers WebDAV requests, as in RFC 4918, from a view of the volume. It knows nothing of
// passwords or connections. It imports pathfs and httpfile.
//
// It doesn't build on golang.org/x/net/webdav, which answers 404 for a file that can't be opened, leaves
// such files out of listings, ignores preconditions, and deletes a destination before it copies or moves.
package webdav

import (
	"log/slog"
	"net/http"
	"strings"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

const readMethods, writeMethods = "OPTIONS, GET, HEAD, PROPFIND", "PUT, DELETE, MKCOL, COPY, MOVE, PROPPATCH, LOCK, UNLOCK"

var (
	reads  = map[string]func(*request) error{"GET": (*request).get, "HEAD": (*request).get, "PROPFIND": (*request).propfind}
	writes = map[string]func(*request) error{
		"PUT": (*request).put, "DELETE": (*request).delete, "MKCOL": (*request).mkcol, "COPY": (*request).copy, "MOVE": (*request).move,
		"PROPPATCH": (*request).proppatch, "LOCK": (*request).lock, "UNLOCK": (*request).unlock,
	}
)

// Handler serves the paths below Prefix.
type Handler struct{ server }

// New returns a handler that holds no lock yet.
func New(view *pathfs.FS, readOnly bool, log *slog.Logger) *Handler {
	locks := &lockTable{view: view, locks: map[string]*lock{}, files: map[uint64]*pathfs.File{}}
	return &Handler{server{view: view, readOnly: readOnly, locks: locks, log: log}}
}

// Close ends all locks. It leaves the view open.
func (h *Handler) Close() { h.locks.remove(func(*lock) bool { return true }) }

// Options answers an OPTIONS request, which tells nothing of any file.
func (h *Handler) Options(w http.ResponseWriter) {
	allowed, classes := readMethods+", "+writeMethods, "1, 2"
	if h.readOnly {
		allowed, classes = readMethods, "1" // Finder mounts a server without locks read-only
	}
	w.Header().Set("Allow", allowed)
	w.Header().Set("DAV", classes)
	w.Header().Set("MS-Author-Via", "DAV")
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h.serve(w, r)
	if err == nil {
		return
	}
	status := httpfile.StatusOf(err)
	if status == http.StatusMethodNotAllowed {
		h.Options(w)
	} else if status >= http.StatusInternalServerError && r.Context().Err() == nil {
		h.log.Info("a WebDAV request has failed", "method", r.Method, "path", r.URL.Path, "err", err)
	}
	httpfile.Fail(w, err)
}

func (h *Handler) serve(w http.ResponseWriter, r *http.Request) (err error) {
	q := &request{server: &h.server, ctx: r.Context(), w: w, r: r, claimed: map[uint64]func(){}}
	if q.path, err = pathOf(r.URL); err != nil {
		return err
	}
	switch {
	case r.Method == http.MethodOptions:
		h.Options(w)
		return nil
	case reads[r.Method] != nil:
		return reads[r.Method](q)
	case writes[r.Method] == nil:
		return httpfile.Refuse(http.StatusMethodNotAllowed, "WebDAV has no such method")
	case h.readOnly:
		return errs.New(errs.ReadOnly, "this server is read-only")
	}
	if q.lists, err = parseIf(strings.Join(r.Header.Values("If"), " ")); err != nil {
		return err
	} else if tokens := q.lists.tokens(); len(tokens) > 0 {
		defer h.locks.use(tokens)()
	}
	defer q.release()
	return writes[r.Method](q)
}
