package webdav

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/pathfs"
)

const (
	defaultLockTime, maxLockTime = 10 * time.Minute, time.Hour

	maxOwner = 4096 // bytes of XML
)

// lockTime returns for how long a lock is granted, given the client's wishes in order.
func lockTime(wishes string) time.Duration {
	for wish := range strings.SplitSeq(strings.ToLower(wishes), ",") {
		if wish = strings.TrimSpace(wish); wish == "infinite" {
			return maxLockTime
		} else if seconds, err := strconv.ParseUint(strings.TrimPrefix(wish, "second-"), 10, 64); err == nil {
			return time.Duration(min(max(seconds, 1), uint64(maxLockTime.Seconds()))) * time.Second
		}
	}
	return defaultLockTime
}

func newToken() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // it never fails
	return fmt.Sprintf("opaquelocktoken:%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

func (q *request) lock() error {
	timeout := lockTime(q.r.Header.Get("Timeout"))
	body, err := q.readXML("lockinfo")
	if err != nil {
		return err
	} else if body == nil {
		return q.change(func() error { return q.refresh(timeout) }, q.path)
	}
	l := &lock{token: newToken(), root: q.path, shared: body.child("lockscope").child("shared") != nil}
	if owner := body.child("owner"); owner != nil {
		l.owner = owner.String()
	}
	if l.deep, err = q.deep(); err != nil {
		return err
	} else if body.child("locktype").child("write") == nil || len(l.owner) > maxOwner {
		return httpfile.Refuse(http.StatusBadRequest, "a lock must be for writing, and its owner must have at most %d bytes", maxOwner)
	}
	return q.change(func() error { return q.grant(*l, timeout) }, q.path)
}

// grant takes a new lock. On a free name it makes an empty file, which is what other machines can see locked.
func (q *request) grant(l lock, timeout time.Duration) error {
	r, err := q.lookUp(q.path)
	if err == nil {
		err = checkWritable(q.ctx, q.view, r)
	}
	if err == nil {
		err = q.checkConditions(r)
	}
	if err == nil && !r.exists {
		err = q.claim(r, true)
	}
	if l.folder = r.isFolder(); err == nil {
		err = q.locks.add(&l, timeout)
	}
	if err != nil {
		return err
	}
	status, same := http.StatusOK, func(o *lock) bool { return o == &l }
	if !r.exists {
		status, err = http.StatusCreated, q.view.Put(q.ctx, pathfs.Whole{Path: q.path, Perm: filePerm, IfAbsent: true})[0].Err
	}
	if err == nil {
		err = q.locks.hold(q.ctx, &l, q.path)
	}
	if err == nil {
		err = q.locks.refresh(q.ctx, &l, timeout) // its time starts now
	}
	if err != nil {
		q.locks.remove(same)
		return err
	}
	q.w.Header().Set("Lock-Token", "<"+l.token+">")
	return q.sendElement(status, "prop", tag("lockdiscovery", q.locks.describe(same)))
}

func (q *request) refresh(timeout time.Duration) error {
	tokens := q.lists.tokens()
	if len(tokens) == 0 {
		return httpfile.Refuse(http.StatusBadRequest, "a LOCK needs a body, or the token to refresh in an If header")
	}
	named := func(l *lock) bool { return slices.Contains(tokens, l.token) && l.covers(q.path) }
	found := q.locks.find(named)
	if len(found) == 0 {
		return errNoSuchLock
	}
	for _, l := range found {
		if err := q.locks.refresh(q.ctx, l, timeout); err != nil {
			return err
		}
	}
	return q.sendElement(http.StatusOK, "prop", tag("lockdiscovery", q.locks.describe(named)))
}

func (q *request) unlock() error {
	token := strings.Trim(q.r.Header.Get("Lock-Token"), "<> ")
	if token == "" {
		return httpfile.Refuse(http.StatusBadRequest, "an UNLOCK needs a Lock-Token")
	}
	return q.change(func() error {
		if !q.locks.remove(func(l *lock) bool { return l.token == token && l.covers(q.path) }) {
			return httpfile.Refuse(http.StatusConflict, "no lock here has that token")
		}
		q.w.WriteHeader(http.StatusNoContent)
		return nil
	}, q.path)
}
