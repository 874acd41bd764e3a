package consistency

import (
	"context"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// resendLimit is how long SendAll waits for changes that an earlier try left on a minority.
const resendLimit = 10 * time.Second

// Publish returns when this node's changes to some inodes have got as far as a
// mode promises at close, and releases the hold that they were made under.
//
// Under exclusive leases that is the journal, as whoever reads next recalls
// them; and so it is with no other member online.
func (w *Writer) Publish(ctx context.Context, mode Mode, hold *Hold, ids ...pkb.ID) error {
	return w.publish(ctx, mode, hold, true, ids)
}

// PublishOpen is Publish for a file that is made open. A kill of the process may undo it until the next Publish or Flush.
func (w *Writer) PublishOpen(ctx context.Context, mode Mode, hold *Hold, ids ...pkb.ID) error {
	return w.publish(ctx, mode, hold, false, ids)
}

func (w *Writer) publish(ctx context.Context, mode Mode, hold *Hold, flush bool, ids []pkb.ID) error {
	if hold != nil && w.cfg.strict() {
		return w.publishStrictly(ctx, hold, ids)
	}
	leased := hold.Valid()
	writeBehind := !w.cfg.NoLeases && !w.cfg.Guest && (leased || mode == ReadYourWrites || w.cfg.DHT.Isolated()) && w.journalFits()
	hold.Release()
	if !writeBehind {
		return w.Wait(ctx, ids...)
	}
	if flush {
		if err := w.Flush(); err != nil {
			return err
		}
	}
	for _, id := range ids {
		if err := w.journal.Throttle(ctx, id); err != nil {
			return err
		}
	}
	if mode == CloseToOpen && leased {
		for _, id := range ids {
			if err := w.journal.Promise(id); err != nil {
				return err
			}
		}
	}
	if mode == CloseToOpen {
		return w.journal.Pace(ctx, ids...)
	}
	return nil
}

// publishStrictly waits for a majority and checks that the leases lasted, or a
// partition could give an exclusive create two winners.
func (w *Writer) publishStrictly(ctx context.Context, hold *Hold, ids []pkb.ID) error {
	defer hold.Release()
	if err := w.Wait(ctx, ids...); err != nil || hold.excludedOthers() {
		return err
	}
	// A step of the wall clock looks like a sleep.
	ctx, cancel := context.WithTimeout(ctx, time.Second/2)
	defer cancel()
	if w.leases.Renew(ctx); !hold.excludedOthers() {
		return errStrict
	}
	return nil
}

// Flush makes this node's changes so far survive a kill of its process.
func (w *Writer) Flush() error { return w.cfg.Store.Flush() }

// Sync returns when this node's changes to some inodes are as durable as a mode promises at fsync.
func (w *Writer) Sync(ctx context.Context, mode Mode, ids ...pkb.ID) error {
	if mode == CloseToOpen || w.cfg.Guest || !w.journalFits() {
		return w.Wait(ctx, ids...)
	}
	if i := slices.IndexFunc(ids, func(id pkb.ID) bool { return w.journal.Refusal(id) != nil }); i >= 0 {
		return w.Wait(ctx, ids[i])
	}
	return w.cfg.Store.Sync()
}

// Wait returns when a majority has this node's changes to some inodes so far.
// Degraded, it returns when this node's disk and all that can be reached have.
func (w *Writer) Wait(ctx context.Context, ids ...pkb.ID) error {
	degraded, err := w.journal.Wait(ctx, ids...)
	if w.Guest != nil && (degraded || err != nil) {
		w.Guest.failed.Store(true)
	}
	if errs.KindOf(err) == errs.Interrupted {
		// The change is made, and the caller goes on as if it were sent.
		if err := w.Flush(); err != nil {
			return err
		}
	}
	if err == nil && degraded {
		return w.degradedError()
	}
	if err == nil && w.seat != nil {
		return w.seat.confirm(ctx)
	}
	return err
}

// SendAll returns when a majority has this node's changes so far, or else, degraded, all the replicas that it can reach.
func (w *Writer) SendAll(ctx context.Context) (degraded bool, err error) {
	if degraded, err = w.journal.WaitAll(ctx); !degraded || err != nil || w.cfg.DHT.Health().Degraded {
		return degraded, err
	}
	limited, cancel := context.WithTimeout(ctx, resendLimit)
	defer cancel()
	_ = w.journal.Drain(limited) // the next wait tells what is left
	return w.journal.WaitAll(ctx)
}

// Drain waits until the journal is empty, and all conflicts are resolved that it met or that this node's replicas hold.
func (w *Writer) Drain(ctx context.Context) error {
	if w.Writable() {
		siblingReview{w.Views, w.unresolved}.all(ctx)
	}
	for w.unresolved.bell.Ring(); ; {
		resolved := w.unresolved.resolved.Next()
		if err := w.journal.Drain(ctx); err != nil {
			return err
		}
		if w.unresolved.Len() > 0 {
			if err := syncutil.On(ctx, resolved); err != nil {
				return err
			}
		} else if w.journal.Backlog().Inodes == 0 {
			return nil
		}
	}
}
