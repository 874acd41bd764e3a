package history

import (
	"context"
	"errors"
	"fmt"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
)

// unreadableError is about a version that has arrived whole, and that this member can't open.
type unreadableError struct {
	version *pkb.Version
	err     error
}

func (e *unreadableError) Error() string { return e.err.Error() }
func (e *unreadableError) Unwrap() error { return e.err }

// garbage reports whether no member can ever read the version. Otherwise its key or format may be real. A writer
// can sign shares of an epoch that it has invented, so nothing tells that from one that has yet to arrive.
func (e *unreadableError) garbage() bool { return errs.KindOf(e.err) == errs.Corrupt }

// firstUnreadable returns the error of the first version that can't be opened by itself, which takes no I/O.
func (a *archive) firstUnreadable(ctx context.Context, versions pkb.Siblings) *unreadableError {
	for _, v := range versions {
		if _, err := a.client.Merged(ctx, pkb.Siblings{v}); err != nil {
			return &unreadableError{v, err}
		}
	}
	return nil
}

// unreadableNow is firstUnreadable for an inode that has just failed to be read, which has left its versions here.
func (a *archive) unreadableNow(ctx context.Context, id ID) *unreadableError {
	known, _ := a.client.DHT().Local(ctx, id)
	return a.firstUnreadable(ctx, known)
}

// passOver reports whether err is only that of an unreadable version, and then notes that for Warnings.
func (a *archive) passOver(err error) bool {
	bad, ok := errors.AsType[*unreadableError](err)
	if !ok {
		return false
	}
	why := "this member holds no key for it. If the key is only late, start an admin or a writer that has it, and run this again"
	if bad.garbage() {
		why = "it is malformed"
	} else if errs.KindOf(err) == errs.NewerFormat {
		why = "it has a newer format. If that member runs a newer release, upgrade p2pfs, and run this again"
	}
	v := bad.version
	warning := fmt.Sprintf("passed over a version of inode %s by %q, as %s", v.ID, a.tree.WriterName(pkb.Actor(v.Writer[:])), why)
	if a.warnings.add(warning) {
		a.tree.Log.Warn(warning)
	}
	return true
}

// isGone reports whether loading has failed for a version that has been collected, or that is to be passed over.
func (a *archive) isGone(id ID, err error) bool {
	if a.passOver(err) {
		return true
	}
	if errs.KindOf(err) == errs.Corrupt {
		a.warnings.add(fmt.Sprintf("passed over a version of inode %s, as it is damaged: %v", id, err))
		return true
	}
	return errs.KindOf(err) == errs.NotExist
}

// passOverEntries reports whether a directory's entries have failed with err for good,
// as their blocks are garbage or a majority lacks one. It then notes that for Warnings.
func (a *archive) passOverEntries(ctx context.Context, id ID, dir *inode.Inode, err error) bool {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	if err == nil || errs.KindOf(err) != errs.Corrupt && errs.KindOf(a.client.DHT().Touch(ctx, dir.Entries.Links())) != errs.NotExist {
		return false
	}
	a.warnings.add(fmt.Sprintf("passed over a version of the folder with inode %s, as its entries are malformed or lost", id))
	return true
}
