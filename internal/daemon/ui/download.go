package ui

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"io"
	"net/http"
	"path"
	"slices"
	"strconv"
	"sync"
	"time"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// A browser keeps a download's address, and may write it into the saved file's
// attributes. So that address holds no token, but a pass that works once.
const (
	downloadDir = "download"
	passLife    = time.Minute
	maxPasses   = 64
)

var (
	errNotFetched = errs.New(errs.Invalid, "the browser didn't start it: allow downloads from this page")
	errStopped    = errs.New(errs.Invalid, "the browser stopped it before its end")
	errForgotten  = errs.New(errs.Invalid, "too many downloads have begun since to tell how it ended: see the browser's list")
)

// pass is one download, from its offer to its end.
type pass struct {
	secret, name string
	version      vfs.Version
	expires      time.Time

	taken, ended bool
	err          error
}

type downloads struct {
	mu     sync.Mutex
	passes []*pass // the oldest first
}

func (d *downloads) add(name string, version vfs.Version) (secret string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := &pass{secret: rand.Text(), name: name, version: version, expires: time.Now().Add(passLife)}
	if len(d.passes) == maxPasses {
		i := max(slices.IndexFunc(d.passes, func(p *pass) bool { return p.ended }), 0)
		d.passes = slices.Delete(d.passes, i, i+1)
	}
	d.passes = append(d.passes, p)
	return p.secret
}

// find needs the lock. It ends a pass that has expired unused.
func (d *downloads) find(secret string) *pass {
	i := slices.IndexFunc(d.passes, func(p *pass) bool { return same(p.secret, secret) })
	if i < 0 {
		return nil
	}
	p := d.passes[i]
	if !p.taken && time.Now().After(p.expires) {
		p.ended, p.err = true, errNotFetched
	}
	return p
}

// take returns nil unless the pass is unused.
func (d *downloads) take(secret string) *pass {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := d.find(secret)
	if p == nil || p.taken || p.ended {
		return nil
	}
	p.taken = true
	return p
}

func (d *downloads) end(p *pass, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p.ended, p.err = true, err
}

// offer returns the address of a download. It reads the first byte, so that the browser begins none that can't be had at all.
func (d *downloads) offer(ctx context.Context, v *vfs.Volume, r request) (string, error) {
	version, err := r.version(ctx, v, r.Path)
	if err == nil {
		err = version.Copy(ctx, io.Discard, 1)
	}
	if err != nil {
		return "", err
	}
	return "/" + downloadDir + "/" + d.add(path.Base(string(r.Path)), version), nil
}

// downloaded reports whether a download has ended, or why it failed. A browser tells a page neither.
func (d *downloads) downloaded(_ context.Context, r request) (ended bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.find(path.Base(r.Pass)); p != nil {
		return p.ended, p.err
	}
	return true, errForgotten
}

func (d *downloads) serve(w http.ResponseWriter, r *http.Request, secret string) {
	p := d.take(secret)
	if p == nil {
		http.Error(w, "A download's address works once, and for a minute. Start the download again from the page.", http.StatusForbidden)
		return
	}
	header := w.Header()
	httpfile.Attach(header, p.name)
	header.Set("Content-Length", strconv.FormatInt(p.version.Size(), 10))
	// Without a strong validator, some versions of Chromium keep a download that ends early as if it were whole.
	header.Set("ETag", strconv.Quote(string(p.version.Revision)))
	err := p.version.Copy(r.Context(), deadlineWriter{w}, p.version.Size())
	if err != nil && r.Context().Err() != nil {
		err = errStopped
	}
	if d.end(p, err); err != nil {
		panic(http.ErrAbortHandler) // so that the browser keeps no part for the whole
	}
}

// deadlineWriter gives each write a deadline of its own.
type deadlineWriter struct{ http.ResponseWriter }

func (w deadlineWriter) Write(p []byte) (int, error) {
	const stalled = 5 * time.Minute // a browser may be asking where to save
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(stalled))
	n, err := w.ResponseWriter.Write(p)
	if err != nil {
		err = errStopped
	}
	return n, err
}

func same(secret, given string) bool {
	return subtle.ConstantTimeCompare([]byte(secret), []byte(given)) == 1
}
