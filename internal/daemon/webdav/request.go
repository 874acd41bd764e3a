package webdav

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
)

const (
	maxXML      = 256 << 10   // bytes of a request's body
	maxTries    = 4           // of a change whose file another machine has just made or changed
	turnTimeout = time.Minute // for the earlier changes of the same path
	maxProbes   = 32          // files of a folder whose locks are asked about at a time

	filePerm, folderPerm = 0o644, 0o755
)

// server is what all requests share.
type server struct {
	view     *pathfs.FS
	readOnly bool
	locks    *lockTable
	turns    syncutil.Locks[string] // one change of a path at a time
	log      *slog.Logger
}

// request is one request, and what it holds until it ends.
type request struct {
	*server
	ctx         context.Context
	w           http.ResponseWriter
	r           *http.Request
	path        string
	destination string // of a COPY or MOVE
	lists       ifHeader

	claimed  map[uint64]func() // by inode number, what unlocks each file
	releases []func()
}

func (q *request) releaseFiles() {
	for _, release := range q.claimed {
		release()
	}
	clear(q.claimed)
}

func (q *request) release() {
	q.releaseFiles()
	for _, release := range slices.Backward(q.releases) {
		release()
	}
}

func (q *request) lookUp(at string) (resource, error) { return lookUp(q.ctx, q.view, at) }

// find is lookUp for the request's own resource, which must exist.
func (q *request) find() (resource, error) {
	r, err := q.lookUp(q.path)
	if err == nil && !r.exists {
		err = errs.NotExist
	}
	return r, err
}

// deep reads a Depth header that may be 0, or infinity as by default.
func (q *request) deep() (bool, error) {
	depth := strings.ToLower(q.r.Header.Get("Depth"))
	if depth != "" && depth != "0" && depth != "infinity" {
		return false, httpfile.Refuse(http.StatusBadRequest, "the Depth must be 0 or infinity")
	}
	return depth != "0", nil
}

// readXML returns the body, whose top element must have the given name, or nil if there is none.
func (q *request) readXML(name string) (*element, error) {
	text, err := io.ReadAll(io.LimitReader(q.r.Body, maxXML+1))
	if len(text) > maxXML {
		return nil, httpfile.Refuse(http.StatusRequestEntityTooLarge, "the request has over %d bytes of XML", maxXML)
	}
	var top *element
	if err == nil {
		top, err = parseXML(text)
	}
	if err != nil {
		return nil, httpfile.Refuse(http.StatusBadRequest, "can't read the request's XML: %v", err)
	} else if top != nil && top.Name != dav(name) {
		return nil, httpfile.Refuse(http.StatusBadRequest, "the request's XML must be a %s", name)
	}
	return top, nil
}

// sendXML answers with an element of WebDAV's, whose content write produces.
func (q *request) sendXML(status int, name string, write func(io.Writer) error) error {
	q.w.Header().Set("Content-Type", "application/xml; charset=utf-8")
	return httpfile.Stream(q.w, q.r, status, func(out io.Writer) error {
		_, err := io.WriteString(out, xml.Header+"<D:"+name+` xmlns:D="DAV:">`)
		if err == nil {
			err = write(out)
		}
		if err == nil {
			_, err = io.WriteString(out, "</D:"+name+">\n")
		}
		return err
	})
}

func (q *request) sendElement(status int, name, inner string) error {
	return q.sendXML(status, name, func(out io.Writer) error {
		_, err := io.WriteString(out, inner)
		return err
	})
}

// stored answers that a name has got new content.
func (q *request) stored(before resource) {
	q.releaseFiles() // a WebDAV lock on the name may be about to take them
	q.locks.extend(q.ctx, before.path)
	if before.exists {
		q.w.WriteHeader(http.StatusNoContent)
	} else {
		q.w.WriteHeader(http.StatusCreated)
	}
}

// checkConditions evaluates all the request's preconditions, given its own resource.
func (q *request) checkConditions(own resource) error {
	if !meetsHTTP(q.r.Header, own) {
		return errPrecondition
	} else if len(q.lists) == 0 {
		return nil
	}
	for _, list := range q.lists {
		r := own
		if list.url != "" {
			if at, err := pathIn(list.url, q.r.Host); err != nil {
				continue
			} else if at != own.path {
				if r, err = q.lookUp(at); err != nil {
					return err
				}
			}
		}
		// Clients often leave out the address of a token that belongs to the destination, or to the folder above.
		if list.holds(r, func(token string) bool {
			return len(q.locks.find(func(l *lock) bool {
				return l.token == token && (l.concerns(r.path, true) || q.destination != "" && l.concerns(q.destination, true))
			})) > 0
		}) {
			return nil
		}
	}
	return errPrecondition
}

// revision returns the revision that a change must still find, so that it is one step with the check of its preconditions.
func (q *request) revision(info pathfs.Info) string {
	if !dependsOnContent(q.r.Header) {
		return ""
	}
	return info.Revision
}

// change waits for its turn at some paths. It then runs attempt, and again if what that had looked up has changed under it.
func (q *request) change(attempt func() error, paths ...string) (err error) {
	waiting, cancel := context.WithTimeout(q.ctx, turnTimeout)
	defer cancel()
	for _, at := range slices.Sorted(slices.Values(paths)) {
		unlock, err := q.turns.Lock(waiting, at)
		if err != nil {
			return errs.New(errs.Busy, "another request is still changing it")
		}
		q.releases = append(q.releases, unlock)
	}
	for range maxTries {
		if err = attempt(); !errors.Is(err, pathfs.ErrChanged) && errs.KindOf(err) != errs.Exist {
			break
		}
	}
	return err
}

// claim checks the locks for a change of a resource, or with name of its name, and keeps others from locking it until the request ends.
func (q *request) claim(r resource, name bool) error {
	if err := q.locks.check(r.path, name, q.lists.tokens()); err != nil || !r.isFile() || q.claimed[r.Ino] != nil {
		return err
	}
	release, err := q.locks.claim(q.ctx, r.path, r.Ino, q.lists.tokens())
	if err == nil {
		q.claimed[r.Ino] = release
	}
	return err
}

// claimTree is claim for a name that is to go. Of a folder, it also checks that none of the first most files is locked on any machine.
func (q *request) claimTree(r resource, most int) error {
	if err := q.claim(r, true); err != nil || !r.own.Mode.IsDir() {
		return err
	}
	probes, ctx := errgroup.WithContext(q.ctx)
	probes.SetLimit(maxProbes)
	seen, enough := map[uint64]bool{}, errors.New("enough")
	err := q.view.Below(ctx, r.path, func(at string, info pathfs.Info) error {
		if !info.Mode.IsRegular() || seen[info.Ino] || q.claimed[info.Ino] != nil {
			return nil
		} else if most--; most < 0 {
			return enough
		} else if info.Nlink > 1 {
			seen[info.Ino] = true
		}
		probes.Go(func() error {
			release, err := q.locks.claim(ctx, at, info.Ino, q.lists.tokens())
			if err == nil {
				release()
			}
			return err
		})
		return nil
	})
	if failed := probes.Wait(); failed != nil || errors.Is(err, enough) {
		return failed
	}
	return err
}
