package ui

import (
	"context"
	"crypto/rand"
	"io"
	"mime"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"p2pfs/internal/vfs"
)

// A browser keeps a download's address, and may write it into the saved file's
// attributes. So that address holds no token, but a pass that works once.
const (
	downloadDir = "download"
	passLife    = time.Minute
	maxPasses   = 64
)

type pass struct {
	secret, name string
	version      vfs.Version
	expires      time.Time
}

type downloads struct {
	mu     sync.Mutex
	passes []pass // the oldest first
}

func (d *downloads) add(name string, version vfs.Version) (secret string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := pass{rand.Text(), name, version, time.Now().Add(passLife)}
	d.passes = append(d.passes[max(len(d.passes)+1-maxPasses, 0):], p)
	return p.secret
}

func (d *downloads) take(secret string) (pass, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.passes, func(p pass) bool { return same(p.secret, secret) })
	if i < 0 {
		return pass{}, false
	}
	p := d.passes[i]
	d.passes = slices.Delete(d.passes, i, i+1)
	return p, time.Now().Before(p.expires)
}

// offer returns the address of a download. It reads the first byte, so that the page can say why a file can't be had.
func (s *Server) offer(ctx context.Context, v *vfs.Volume, r request) (string, error) {
	version, err := v.Version(ctx, string(r.Path), r.Time)
	if err == nil {
		err = version.Copy(ctx, io.Discard, 1)
	}
	if err != nil {
		return "", err
	}
	return "/" + downloadDir + "/" + s.downloads.add(path.Base(string(r.Path)), version), nil
}

// saveAs leaves out of a name what could disguise its ending.
func saveAs(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) || r == unicode.ReplacementChar || r == '\\' {
			return '_'
		}
		return r
	}, name)
}

func (s *Server) download(w http.ResponseWriter, r *http.Request, secret string) {
	p, ok := s.downloads.take(secret)
	if !ok {
		http.Error(w, "A download's address works once, and for a minute. Start the download again from the page.", http.StatusForbidden)
		return
	}
	header := w.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": saveAs(p.name)}))
	header.Set("Content-Security-Policy", "default-src 'none'; sandbox allow-downloads")
	header.Set("Content-Length", strconv.FormatInt(p.version.Size(), 10))
	if p.version.Copy(r.Context(), patient{w}, p.version.Size()) != nil {
		panic(http.ErrAbortHandler) // so that the browser keeps no part for the whole
	}
}

// patient gives each write a deadline of its own.
type patient struct{ http.ResponseWriter }

func (w patient) Write(p []byte) (int, error) {
	const stalled = 5 * time.Minute // a browser may be asking where to save
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(stalled))
	return w.ResponseWriter.Write(p)
}
