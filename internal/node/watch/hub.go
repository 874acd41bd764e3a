package watch

import (
	"bytes"
	"context"
	"path"
	"strings"
	"sync"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/job"
	"p2pfs/internal/node/search"
	"p2pfs/internal/syncutil"
)

const (
	maxSubscribers = 128
	maxNames       = 2_000_000 // in a volume that is watched
	maxPending     = 1 << 15   // changes in memory
	// rest is the least time between two rounds, so that a burst of changes shares them.
	rest = 50 * time.Millisecond
	// A round that fell short is repeated after a pause that doubles, if no news comes sooner.
	minRetry, maxRetry = time.Second, time.Minute
)

var (
	errStopped = errs.New(errs.Interrupted, "the node has stopped")
	errTooBig  = errs.New(errs.TooBig, "a volume with over %d names can't be watched", maxNames)
)

// Hub has a node's subscriptions. It is safe for concurrent use.
type Hub struct {
	env   job.Env
	index *search.Index
	work  *syncutil.Group

	mu       sync.Mutex
	users    int       // subscribers, and those that are about to be
	follower *follower // while there are any
}

// New returns a hub that does its work in a group, and ends its subscriptions with that.
func New(env job.Env, index *search.Index, work *syncutil.Group) *Hub {
	return &Hub{env: env, index: index, work: work}
}

// Subscribe follows whatever has a path from the top of the volume, now and later. It returns once
// every later change will be told. That takes long if the search index has to be built, which ctx
// can cut off. The subscription outlives ctx. progress may be nil.
func (h *Hub) Subscribe(ctx context.Context, folder string, progress func(line string)) (*Subscription, error) {
	s := &Subscription{folder: path.Clean("/" + folder)[1:], now: h.env.Now}
	if _, err := h.env.Volume.Tree().FindPath(ctx, s.folder); err != nil {
		return nil, err
	}
	f, err := h.enter()
	if err != nil {
		return nil, err
	}
	s.leave = sync.OnceFunc(func() { h.leave(f, s) })
	if err := f.subscribe(ctx, s, progress); err != nil {
		s.leave()
		return nil, err
	}
	return s, nil
}

func (h *Hub) enter() (*follower, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users == maxSubscribers {
		return nil, errs.New(errs.Busy, "this node has %d watchers already: end one", maxSubscribers)
	}
	if h.users++; h.follower == nil {
		h.follower = &follower{env: h.env, index: h.index, work: h.work, bell: syncutil.NewBell()}
		h.follower.life, h.follower.stop = context.WithCancel(h.work.Context())
	}
	return h.follower, nil
}

func (h *Hub) leave(f *follower, s *Subscription) {
	f.unsubscribe(s)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users--; h.users == 0 {
		h.follower = nil
		f.stop()
	}
}

// follower keeps a tree up to date, from the first subscriber's coming to the last one's going.
type follower struct {
	env      job.Env
	index    *search.Index
	work     *syncutil.Group
	life     context.Context
	stop     func()
	bell     syncutil.Bell // something may have changed
	starting syncutil.Locks[struct{}]

	mu      sync.Mutex
	pending *pending // nil until it has started; set under starting too
	trouble string   // why the last round fell short
	ended   error
}

func (f *follower) subscribe(ctx context.Context, s *Subscription, progress func(string)) error {
	unlock, err := f.starting.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer unlock()
	if f.pending == nil {
		if err := f.start(ctx, progress); err != nil {
			return err
		}
	}
	if f.round(ctx); ctx.Err() != nil {
		return ctx.Err()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.pending.tree
	if t.subscribers[s] = t.lookup(s.folder).kind; f.trouble != "" {
		s.push(s.missed(f.trouble))
	}
	return f.ended
}

func (f *follower) unsubscribe(s *Subscription) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.pending != nil {
		delete(f.pending.tree.subscribers, s)
	}
}

func (f *follower) start(ctx context.Context, progress func(string)) error {
	p := &pending{newTree(f.env.Volume.Root()), map[key]*change{}, f.by}
	unobserve, err := f.index.Observe(ctx, progress, func(s search.State) error {
		if p.learn(s); p.tree.count > maxNames {
			return errTooBig
		}
		return nil
	}, func(c search.Change) { f.note(p, c) })
	if err != nil {
		return err
	}
	context.AfterFunc(f.life, func() {
		unobserve()
		f.mu.Lock()
		defer f.mu.Unlock()
		f.end(p, errStopped)
	})
	f.mu.Lock()
	f.pending = p
	f.mu.Unlock()
	f.work.Go(func(context.Context) { f.env.DHT.Notify(f.life, f.bell) })
	f.work.Go(func(context.Context) { f.run(f.life) })
	// The tree may have names whose directories are still on their way, and which a subscriber's first listing must show.
	f.env.DHT.HurryWriters(f.life)
	return nil
}

func (f *follower) run(ctx context.Context) {
	for pause := minRetry; ctx.Err() == nil; _ = syncutil.Sleep(ctx, rest) {
		var retry <-chan time.Time
		appended := f.env.Client.Journal().Appended.Next()
		if f.round(ctx) {
			pause = minRetry
		} else {
			retry, pause = time.After(pause), min(2*pause, maxRetry)
		}
		select {
		case <-f.bell:
		case <-appended:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// round tells subscribers of what is new, and reports whether that was all.
func (f *follower) round(ctx context.Context) (whole bool) {
	caveats, err := f.index.Refresh(ctx)
	if ctx.Err() != nil {
		f.bell.Ring() // for what it has read so far
		return false
	}
	trouble := strings.Join(caveats.Warnings, "; ")
	if err != nil {
		trouble = err.Error()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flush(f.pending); trouble != "" && f.trouble == "" {
		tellMissed(f.pending.tree, trouble)
	}
	f.trouble = trouble
	return trouble == ""
}

// note takes a change of the index.
func (f *follower) note(p *pending, c search.Change) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended != nil {
		return
	}
	if p.note(c, f.env.Now().UnixNano()); len(p.changes) == maxPending {
		f.flush(p)
	}
}

// flush needs mu.
func (f *follower) flush(p *pending) {
	if p.flush(false); len(p.changes) > maxPending/2 {
		p.flush(true)
		tellMissed(p.tree, "too many changes came at once")
	}
	if p.tree.count > maxNames {
		f.end(p, errTooBig)
		f.stop()
	}
}

// end needs mu.
func (f *follower) end(p *pending, why error) {
	if f.ended == nil {
		f.ended = why
	}
	for s := range p.tree.subscribers {
		s.end(why)
	}
}

func tellMissed(t *tree, reason string) {
	for s := range t.subscribers {
		s.push(s.missed(reason))
	}
}

// by returns an event that says who made a change, and when.
func (f *follower) by(stamp inode.Stamp) Event {
	e, actor := Event{Time: time.Unix(0, stamp.Time)}, stamp.Dot.Actor
	if stamp.Dot != (inode.Stamp{}).Dot {
		e.Writer, e.Local = f.env.Volume.Tree().WriterName(actor), bytes.HasPrefix(f.env.Self[:], actor[:len(actor)/2])
	}
	return e
}
