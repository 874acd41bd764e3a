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
	"strings"
	"sync"
	"time"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// A browser keeps a download's address, and may write it into the saved file's attributes. So that address
// holds no token, but a pass for one version of one file. Once the file's end has been sent, the pass alone
// opens nothing. A browser that has lost that end can still resume, as it also names the ETag.
const (
	downloadDir = "download"
	passLife    = time.Minute    // until its first use
	resumeLife  = 24 * time.Hour // after each use
	maxPasses   = 256
)

var (
	errNotFetched = errs.New(errs.Invalid, "the browser didn't start it: allow downloads from this page")
	errStopped    = errs.New(errs.Invalid, "it stopped before its end")
	errForgotten  = errs.New(errs.Invalid, "the node no longer knows how it ended: see the browser's list of downloads")
)

// pass is one download, from its offer to its end.
type pass struct {
	secret, name string
	mediaType    string // of an image for a preview
	version      vfs.Version

	expires time.Time
	used    bool
	running int   // requests
	whole   bool  // the end has been sent
	err     error // of the last request
}

func (p *pass) expired() bool { return p.running == 0 && time.Now().After(p.expires) }

// etag is strong. Without one a browser can't resume, and some versions of Chromium keep a download that ends early as if it were whole.
func (p *pass) etag() string { return strconv.Quote(string(p.version.Revision)) }

type downloads struct {
	mu     sync.Mutex
	passes []*pass // the oldest first
}

// add returns the address of a new pass.
func (d *downloads) add(name, mediaType string, version vfs.Version) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := &pass{secret: rand.Text(), name: name, mediaType: mediaType, version: version, expires: time.Now().Add(passLife)}
	if len(d.passes) == maxPasses {
		i := max(slices.IndexFunc(d.passes, func(p *pass) bool { return p.whole || p.expired() }), 0)
		d.passes = slices.Delete(d.passes, i, i+1)
	}
	d.passes = append(d.passes, p)
	return "/" + downloadDir + "/" + p.secret
}

// find needs the lock.
func (d *downloads) find(secret string) *pass {
	if i := slices.IndexFunc(d.passes, func(p *pass) bool { return same(p.secret, secret) }); i >= 0 {
		return d.passes[i]
	}
	return nil
}

// begin returns nil unless the pass admits the request.
func (d *downloads) begin(secret string, r *http.Request) *pass {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := d.find(secret)
	if p == nil || p.expired() || p.whole && r.Header.Get("If-Range") != p.etag() && r.Header.Get("If-Match") != p.etag() {
		return nil
	}
	p.used = true
	p.running++
	return p
}

func (d *downloads) end(p *pass, whole bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p.running--
	p.whole, p.err, p.expires = p.whole || whole, err, time.Now().Add(resumeLife)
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
	return d.add(path.Base(string(r.Path)), "", version), nil
}

// downloaded reports whether a download has reached its end, or why it has stopped. A browser tells a page neither.
func (d *downloads) downloaded(_ context.Context, r request) (whole bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch p := d.find(path.Base(r.Pass)); {
	case p != nil && p.whole:
		return true, nil
	case p == nil, p.expired() && p.used:
		return false, errForgotten
	case p.expired():
		return false, errNotFetched
	case p.running == 0 && p.err != nil:
		return false, errs.New(errs.Invalid, "%s. You can resume it in the browser's list of downloads", explain(p.err))
	}
	return false, nil
}

func (d *downloads) serve(w http.ResponseWriter, r *http.Request, secret string) {
	p := d.begin(secret, r)
	if p == nil {
		http.Error(w, "This download has finished or expired. Start it again from the page.", http.StatusForbidden)
		return
	}
	if httpfile.Attach(w.Header(), p.name); p.mediaType != "" {
		w.Header().Set("Content-Type", p.mediaType)
	}
	w.Header().Set("ETag", p.etag())
	if strings.Contains(r.Header.Get("Range"), ",") {
		r.Header.Del("Range") // no browser asks for several, and ServeContent would read them in a goroutine of its own
	}
	t := &transfer{ResponseWriter: w, ReadSeeker: p.version.Reader(r.Context())}
	http.ServeContent(t, r, "", time.Time{}, t)
	if t.err != nil && r.Context().Err() != nil {
		t.err = errStopped
	}
	reached, _ := t.Seek(0, io.SeekCurrent) // only a bad offset fails
	if d.end(p, t.err == nil && reached == p.version.Size() && r.Method == http.MethodGet, t.err); t.err != nil {
		panic(http.ErrAbortHandler) // so that the browser keeps no part for the whole
	}
}

// transfer is both ends of http.ServeContent, and keeps the error that it drops.
type transfer struct {
	http.ResponseWriter
	io.ReadSeeker
	err error
}

func (t *transfer) Read(p []byte) (int, error) {
	n, err := t.ReadSeeker.Read(p)
	if err != io.EOF { //nolint:errorlint // an error that wraps io.EOF is no clean end
		t.err = err
	}
	return n, err
}

// Write has a deadline of its own.
func (t *transfer) Write(p []byte) (int, error) {
	const stalled = 5 * time.Minute // a browser may be asking where to save
	_ = http.NewResponseController(t.ResponseWriter).SetWriteDeadline(time.Now().Add(stalled))
	n, err := t.ResponseWriter.Write(p)
	if err != nil {
		t.err = errStopped
	}
	return n, err
}

func same(secret, given string) bool {
	return subtle.ConstantTimeCompare([]byte(secret), []byte(given)) == 1
}
