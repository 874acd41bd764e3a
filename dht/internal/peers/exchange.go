package peers

import (
	"context"
	"errors"
	"time"

	"p2pfs/dht/internal/rpc"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

const (
	// CallLimit is how long a small request may take, and bulkLimit a bulk one.
	// Neither counts time in which a large message to or from the peer gets further.
	CallLimit = 5 * time.Second
	bulkLimit = 2 * time.Minute
	// A small request ends after queueLimit, and a large one or a bulk reply after transferLimit, whatever gets further.
	queueLimit    = 30 * time.Second
	transferLimit = time.Hour
	smallRequest  = 16 << 10
	slowestLink   = 8 << 10 // bytes a second, to allow a large request more time
	// retryDown is how often calls to a peer that is down may start a ping in the background.
	retryDown = time.Second
)

var errSlow = errs.New(errs.Unreachable, "the member is online, but hasn't answered in time")

// OnlySlow reports whether a request failed although its member is online and hasn't refused it.
// Going on without such a member would hide changes while nothing shows the volume as degraded.
func OnlySlow(err error) bool { return errors.Is(err, errSlow) || errors.Is(err, errs.Busy) }

// Exchange implements rpc.Link. Once sent, a request runs its course even if ctx ends: the slowest
// replica still gets a write. If it is lost and the peer answers a ping, it is sent once more.
func (s *Set) Exchange(ctx context.Context, to member.ID, op rpc.Op, request []byte, bulk bool) ([]byte, error) {
	var p Peer
	s.update(to, func(live *Peer) { p = *live })
	if p.Down() {
		if p.probing == 0 && time.Since(p.probed) >= retryDown {
			s.probeLater(to)
		}
		return nil, rpc.ErrDown
	}
	if op != rpc.OpRenew { // those are few, and can't wait behind a full window
		weight := max(int64(len(request)), peerWindow/128)
		if !p.window.TryAcquire(weight) {
			if err := p.window.Acquire(ctx, weight); err != nil {
				return nil, err
			}
		}
		defer p.window.Release(weight)
	}
	start := time.Now()
	reply, err := s.sendWatched(ctx, p.life, to, op, request, bulk)
	if err != nil && p.life.Err() == nil && s.Probe(p.life, to, false) {
		reply, err = s.sendWatched(ctx, p.life, to, op, request, bulk)
		if err != nil && p.life.Err() == nil && time.Since(start) > CallLimit {
			return nil, errs.New(errs.Unreachable, "%s: %w", to, errSlow)
		}
	}
	if err != nil {
		return nil, errs.New(errs.Unreachable, "no answer from %s: %v", to, err)
	}
	return reply, nil
}

// sendWatched sends once, and pings the peer for as long as the reply is late. It tells the caller's context when its data gets further.
func (s *Set) sendWatched(caller, life context.Context, to member.ID, op rpc.Op, request []byte, bulk bool) ([]byte, error) {
	large := len(request) > smallRequest
	limit, longest := CallLimit+time.Duration(len(request))*time.Second/slowestLink, queueLimit
	if bulk {
		limit = bulkLimit
	}
	if bulk || large {
		longest = transferLimit
	}
	ctx, cancel := context.WithTimeout(life, longest)
	defer cancel()
	var watch func()
	checked, stalled := time.Now(), time.Duration(0)
	watch = func() {
		if ctx.Err() != nil {
			return
		}
		out, in := s.flow(to)
		if large {
			syncutil.NoteProgress(caller, out)
		}
		if bulk {
			syncutil.NoteProgress(caller, in)
		}
		if stalled += SuspectAfter; latest(out, in).After(checked) {
			stalled = 0
		}
		if checked = time.Now(); stalled >= limit {
			cancel()
			return
		}
		if p := s.Get(to); p.probing == 0 && time.Since(p.Heard) >= SuspectAfter {
			s.probeLater(to)
		}
		time.AfterFunc(SuspectAfter, watch)
	}
	late := SuspectAfter
	if op == rpc.OpAwait {
		late += rpc.AwaitLimit
	}
	defer time.AfterFunc(late, watch).Stop()
	return s.send(ctx, to, request)
}
