package consistency

import (
	"context"
	"errors"
	"sync/atomic"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/internal/errs"
)

var errReclaimed = errs.New(errs.IO, "a part of this file was reclaimed while the guest was away or idle: write it again")

// Guest is what a guest's changes have to check. A change that has failed stays in the journal and in
// the views, but may never be stored, so no other may rest on it. It is safe for concurrent use.
type Guest struct {
	cfg     *Config
	journal *journal.Journal
	failed  atomic.Bool
}

// HasFailed reports whether any change of this guest has failed. It is false for nil.
func (g *Guest) HasFailed() bool { return g != nil && g.failed.Load() }

// AwaitVersions returns when a majority has an inode's versions so far, or has no room for them.
func (g *Guest) AwaitVersions(ctx context.Context, id pkb.ID) error {
	seq := g.journal.LastVersionSeq(id)
	if seq == 0 {
		return nil
	}
	degraded, err := g.journal.WaitUpTo(ctx, seq, id)
	switch {
	case errors.Is(err, errs.NoSpace):
		return nil // deleting the file is the way out of that
	case err == nil && degraded:
		return errGuest
	}
	return err
}

// Keep stamps blocks that have been sent anew, and fails if one has been collected since.
func (g *Guest) Keep(ctx context.Context, links []chb.ID) error {
	err := g.cfg.DHT.Touch(ctx, links)
	if errs.KindOf(err) == errs.NotExist {
		return errReclaimed
	}
	return err
}
