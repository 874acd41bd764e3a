package watch

import (
	"context"
	"sync"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// A subscriber's queue has queueBytes, of which an event takes eventBytes and its paths.
const queueBytes, eventBytes = 4 << 20, 200

var errClosed = errs.New(errs.Interrupted, "the subscription has been closed")

// Subscription is the events below one folder. It is safe for concurrent use, and must be closed.
type Subscription struct {
	folder string
	now    func() time.Time
	leave  func() // may be called twice
	grown  syncutil.Event

	mu    sync.Mutex
	queue []Event
	bytes int
	// overflowed is set while the queue has only a Missed. Whoever takes that lists the folder, and so sees what is dropped until then.
	overflowed bool
	ended      error
}

// Next waits for the next event. It fails once the subscription has ended, or with ctx.
func (s *Subscription) Next(ctx context.Context) (Event, error) {
	for {
		grown := s.grown.Next()
		if e, err := s.take(); err != nil || e.Op != "" {
			return e, err
		}
		if err := syncutil.On(ctx, grown); err != nil {
			return Event{}, err
		}
	}
}

// Close ends the subscription.
func (s *Subscription) Close() {
	s.end(errClosed)
	s.leave()
}

func (e Event) size() int { return eventBytes + len(e.Path) + len(e.From) }

func (s *Subscription) take() (Event, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		s.queue = nil
		return Event{}, s.ended
	}
	e := s.queue[0]
	s.queue, s.bytes, s.overflowed = s.queue[1:], s.bytes-e.size(), false
	return e, nil
}

// push queues an event, and reports whether the queue takes more.
func (s *Subscription) push(e Event) bool {
	defer s.grown.Fire()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.overflowed || s.ended != nil {
		return false
	}
	if s.overflowed = s.bytes+e.size() > queueBytes; s.overflowed {
		e, s.queue, s.bytes = s.missed("changes came faster than they were read"), nil, 0
	}
	s.queue, s.bytes = append(s.queue, e), s.bytes+e.size()
	return !s.overflowed
}

func (s *Subscription) missed(reason string) Event {
	return Event{Op: Missed, Path: s.folder, Time: s.now(), Reason: reason}
}

func (s *Subscription) end(why error) {
	defer s.grown.Fire()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended == nil {
		s.ended = why
	}
}
