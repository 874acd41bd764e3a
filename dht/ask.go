package dht

import (
	"context"
	"time"

	"p2pfs/internal/member"
)

// answer is one member's reply, or why there is none.
type answer[T any] struct {
	from  member.ID
	reply T
	err   error
}

// inquiry is requests in flight to several members. Nobody need wait for their answers.
type inquiry[T any] struct {
	d       *DHT
	ask     func(member.ID) (T, error)
	answers chan answer[T]
	waiting int
}

// inquire prepares for up to most requests at a time.
func inquire[T any](d *DHT, most int, ask func(member.ID) (T, error)) *inquiry[T] {
	return &inquiry[T]{d: d, ask: ask, answers: make(chan answer[T], most)}
}

func (q *inquiry[T]) start(ids ...member.ID) {
	for _, id := range ids {
		q.waiting++
		started := q.d.work.Go(func(context.Context) {
			reply, err := q.ask(id)
			q.answers <- answer[T]{id, reply, err}
		})
		if !started {
			q.answers <- answer[T]{from: id, err: errDown}
		}
	}
}

// next returns the next answer. It returns false if none is due, ctx has ended or late has fired.
func (q *inquiry[T]) next(ctx context.Context, late <-chan time.Time) (a answer[T], ok bool) {
	if q.waiting == 0 {
		return a, false
	}
	select {
	case a = <-q.answers:
		q.waiting--
		return a, true
	case <-ctx.Done():
	case <-late:
	}
	return a, false
}

// firstOf asks members in order until one succeeds. It goes on to the next when
// one fails, or takes longer than its patience.
func firstOf[T any](ctx context.Context, d *DHT, ids []member.ID, patience func(peer) time.Duration,
	ask func(member.ID) (T, error),
) (reply T, ok bool) {
	q := inquire(d, len(ids), ask)
	for (len(ids) > 0 || q.waiting > 0) && ctx.Err() == nil {
		var late <-chan time.Time
		if len(ids) > 0 {
			q.start(ids[0])
			late, ids = time.After(patience(d.peer(ids[0]))), ids[1:]
		}
		if a, ok := q.next(ctx, late); ok && a.err == nil {
			return a.reply, true
		}
	}
	return reply, false
}
