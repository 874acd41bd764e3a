// Package errs gives an error its kind where it arises. A mount turns kinds
// into errnos in one table. It imports nothing of the project.
package errs

import (
	"context"
	"errors"
	"fmt"
)

// Kind classifies an error. A Kind is itself an error, so errors.Is(err, Kind) works.
type Kind uint8

// The kinds. Their numbers travel in replies, so new ones go at the end.
const (
	IO          Kind = iota // anything unclassified
	Unreachable             // no replica that could answer did
	Corrupt                 // bytes that fail verification or parsing
	Denied                  // the member's role or certificate forbids it
	NoSpace
	Interrupted
	Invalid
	NotExist
	Exist
	NotDir
	IsDir
	NotEmpty
	NameTooLong
	ReadOnly
	NoAttr
	NoData // no data or hole at or after an offset
	TooBig // a file would pass the largest size
	ValueTooBig
	TooManyLinks
	NotPermitted
	Unsupported
	NewerFormat
	WouldBlock // another owner holds the lock
	NoLock     // the lock can't be granted across machines
	Busy       // a replica is still waiting for a lease to come back
)

var names = [...]string{
	IO:           "input/output error",
	Unreachable:  "can't be reached",
	Corrupt:      "damaged or malformed",
	Denied:       "not allowed for this member",
	NoSpace:      "no space left",
	Interrupted:  "interrupted",
	Invalid:      "invalid argument",
	NotExist:     "no such file or directory",
	Exist:        "already exists",
	NotDir:       "not a directory",
	IsDir:        "is a directory",
	NotEmpty:     "directory not empty",
	NameTooLong:  "name too long",
	ReadOnly:     "read-only",
	NoAttr:       "no such attribute",
	NoData:       "no such offset",
	TooBig:       "file too large",
	ValueTooBig:  "value too large",
	TooManyLinks: "too many links",
	NotPermitted: "operation not permitted",
	Unsupported:  "not supported",
	NewerFormat:  "written by a newer p2pfs",
	WouldBlock:   "locked by someone else",
	NoLock:       "no locks available",
	Busy:         "in use on another machine",
}

func (k Kind) Error() string {
	if int(k) < len(names) {
		return names[k]
	}
	return names[IO]
}

type kinded struct {
	kind Kind
	err  error
}

func (e *kinded) Error() string { return e.err.Error() }

// Unwrap lists the kind first, so that KindOf finds the outermost one.
func (e *kinded) Unwrap() []error { return []error{e.kind, e.err} }

// New returns an error of the given kind. The format may use %w.
func New(kind Kind, format string, args ...any) error {
	return &kinded{kind, fmt.Errorf(format, args...)}
}

// KindOf returns the outermost kind in err. A cancelled context is
// Interrupted, an expired one Unreachable, and anything else IO.
func KindOf(err error) Kind {
	if kind, ok := errors.AsType[Kind](err); ok {
		return kind
	}
	switch {
	case errors.Is(err, context.Canceled):
		return Interrupted
	case errors.Is(err, context.DeadlineExceeded):
		return Unreachable
	}
	return IO
}
