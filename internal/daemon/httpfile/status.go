// Package httpfile sends the volume's files, folders and errors over HTTP, for WebDAV, share links and the page.
// No reply that has failed looks whole, and no file runs as a page of the server's origin. It imports pathfs.
package httpfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"syscall"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string { return r.text }

// Refuse returns an error that has the given HTTP status.
func Refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

// statuses has the status of each kind. Any other, such as errs.Corrupt, is 500.
var statuses = map[errs.Kind]int{
	errs.NotExist: http.StatusNotFound, errs.NotDir: http.StatusNotFound, errs.IsDir: http.StatusMethodNotAllowed,
	errs.Denied: http.StatusForbidden, errs.NotPermitted: http.StatusForbidden, errs.ReadOnly: http.StatusForbidden,
	errs.Exist: http.StatusConflict, errs.NotEmpty: http.StatusConflict, errs.WouldBlock: http.StatusLocked,
	errs.Invalid: http.StatusBadRequest, errs.NameTooLong: http.StatusBadRequest,
	errs.TooBig: http.StatusRequestEntityTooLarge, errs.NoSpace: http.StatusInsufficientStorage, errs.ValueTooBig: http.StatusInsufficientStorage,
	errs.Unreachable: http.StatusServiceUnavailable, errs.Interrupted: http.StatusServiceUnavailable,
	errs.Busy: http.StatusServiceUnavailable, errs.NoLock: http.StatusServiceUnavailable,
}

// StatusOf returns the HTTP status of an error.
func StatusOf(err error) int {
	switch r, refused := errors.AsType[refusal](err); {
	case refused:
		return r.status
	case errors.Is(err, pathfs.ErrChanged), errors.Is(err, pathfs.ErrLockLost):
		return http.StatusPreconditionFailed
	case errors.Is(err, syscall.ELOOP):
		return http.StatusLoopDetected
	case errors.Is(err, fs.ErrClosed):
		return http.StatusServiceUnavailable
	}
	return cmp.Or(statuses[errs.KindOf(err)], http.StatusInternalServerError)
}

// Fail answers with an error's status, and its message as plain text.
func Fail(w http.ResponseWriter, err error) {
	status := StatusOf(err)
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "5")
	}
	http.Error(w, err.Error(), status)
}

// LeadsNowhere reports whether an error of Stat means that a symlink has no target within the view, as opposed to one that can't be reached.
func LeadsNowhere(err error) bool {
	kind := errs.KindOf(err)
	return kind == errs.NotExist || kind == errs.NotDir || kind == errs.NameTooLong ||
		errors.Is(err, pathfs.ErrEscapes) || errors.Is(err, syscall.ELOOP)
}
