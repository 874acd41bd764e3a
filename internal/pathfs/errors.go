package pathfs

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"syscall"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/lock"
)

// Errors that errors.Is finds, also across processes.
var (
	// ErrChanged refuses a change because the revision isn't the expected one.
	ErrChanged = vfs.ErrChanged
	// ErrEscapes refuses a path that is absolute or leads out of the view.
	ErrEscapes = errs.New(errs.Denied, "the path leads out of the folder")
	// ErrDegraded is Sync's error if the changes are on this node's disk and on all the replicas that it can reach, but on no majority.
	ErrDegraded = errs.New(errs.Unreachable, "it is saved, but most of its replicas can't be reached: keep this machine on until they are back")
	// ErrLockLost refuses the use of a file whose lock has been lost, until it is unlocked.
	ErrLockLost = lock.ErrLost

	errClosed = errs.New(errs.Invalid, "%w", fs.ErrClosed)
	errLoop   = errs.New(errs.Invalid, "%w", syscall.ELOOP)
	errMode   = errs.New(errs.Invalid, "the file isn't open for that: %w", syscall.EBADF)

	errAccess = errs.New(errs.Denied, "%s", syscall.EACCES)
)

// sentinels travel by their places here, so new ones go at the end.
var sentinels = []error{ErrChanged, ErrEscapes, ErrDegraded, ErrLockLost, errClosed, errLoop, errMode, context.Canceled, context.DeadlineExceeded}

// errnos has the errno of each kind. Any other, such as errs.Unreachable, is EIO.
var errnos = map[errs.Kind]syscall.Errno{
	errs.Denied: syscall.EACCES, errs.NotPermitted: syscall.EPERM, errs.ReadOnly: syscall.EROFS,
	errs.NotExist: syscall.ENOENT, errs.Exist: syscall.EEXIST, errs.NotEmpty: syscall.ENOTEMPTY,
	errs.NotDir: syscall.ENOTDIR, errs.IsDir: syscall.EISDIR, errs.NameTooLong: syscall.ENAMETOOLONG,
	errs.Invalid: syscall.EINVAL, errs.Unsupported: syscall.ENOTSUP, errs.Interrupted: syscall.EINTR,
	errs.NoSpace: syscall.ENOSPC, errs.TooBig: syscall.EFBIG, errs.ValueTooBig: syscall.E2BIG, errs.TooManyLinks: syscall.EMLINK,
	errs.NoAttr: syscall.ENODATA, errs.NoData: syscall.ENXIO,
	errs.WouldBlock: syscall.EAGAIN, errs.NoLock: syscall.ENOLCK, errs.Busy: syscall.EBUSY,
}

// failure is every error that leaves this package. Of its causes it keeps only a
// sentinel, so that a replica's "not found" can't make a file that is out of reach look absent.
type failure struct {
	Kind     errs.Kind
	Text     string
	Sentinel int // its index, or -1
}

// failureOf returns nil for nil.
func failureOf(err error) *failure {
	if err == nil {
		return nil
	}
	return &failure{errs.KindOf(err), err.Error(), slices.IndexFunc(sentinels, func(s error) bool { return errors.Is(err, s) })}
}

// err returns f as an error, which is nil if f is.
func (f *failure) err() error {
	if f == nil {
		return nil
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) errno() syscall.Errno { return cmp.Or(errnos[f.Kind], syscall.EIO) }

// Unwrap lists the kind first, for errs.KindOf. An errno matches fs.ErrNotExist, fs.ErrExist and fs.ErrPermission by itself.
func (f *failure) Unwrap() []error {
	all := []error{f.Kind, f.errno()}
	switch f.Kind {
	case errs.Invalid:
		all = append(all, fs.ErrInvalid)
	case errs.ReadOnly:
		all = append(all, fs.ErrPermission)
	}
	if f.Sentinel >= 0 && f.Sentinel < len(sentinels) {
		all = append(all, sentinels[f.Sentinel])
	}
	return all
}

// PathError returns an error as package os would, or nil for nil. Where an errno says it all, that is its only
// cause, since os.IsNotExist and its kin unwrap nothing else. So ask for the errs.Kind before this.
func PathError(op, path string, err error) error {
	f := failureOf(err)
	if f == nil {
		return nil
	}
	if f.Kind == errs.NotExist || f.Kind == errs.Exist || f.Kind == errs.NotEmpty || f.Text == f.errno().Error() && f.Sentinel < 0 {
		return &fs.PathError{Op: op, Path: path, Err: f.errno()}
	}
	return &fs.PathError{Op: op, Path: path, Err: f}
}

// endsWork reports whether the next steps of some work would meet an error too, and perhaps wait for it.
func endsWork(err error) bool {
	kind := errs.KindOf(err)
	return kind == errs.Unreachable || kind == errs.Interrupted
}
