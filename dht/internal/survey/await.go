package survey

import (
	"context"
	"sync"
	"time"

	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/rpc"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

const (
	// awaitPause is the least time between two requests to a replica that keeps having news.
	awaitPause = 50 * time.Millisecond
	// awaitRetry is how soon a replica is asked again after a failure.
	awaitRetry = 2 * time.Second
)

// awaitMethod is answered once a replica has received a PKB after a moment, or else after rpc.AwaitLimit.
var awaitMethod = rpc.Method[Moment, awaitReply]{Op: rpc.OpAwait}

type awaitReply struct {
	Now  Moment `cbor:"1,keyasint"`
	News bool   `cbor:"2,keyasint,omitempty"`
}

// Notifier learns when replicas receive PKBs. All calls of Notify share one
// request to each replica, as a request can't be taken back. It is safe for concurrent use.
type Notifier struct {
	base peers.Base

	mu     sync.Mutex
	bells  map[syncutil.Bell]bool
	asking map[member.ID]bool
}

// NewNotifier returns a notifier that asks nothing until Notify.
func NewNotifier(base peers.Base) *Notifier {
	return &Notifier{base: base, bells: map[syncutil.Bell]bool{}, asking: map[member.ID]bool{}}
}

// Routes returns the handler of other members' notifiers.
func (n *Notifier) Routes() []rpc.Route { return []rpc.Route{awaitMethod.Route(n.serveAwait)} }

func (n *Notifier) serveAwait(ctx context.Context, _ rpc.Caller, since *Moment) (*awaitReply, error) {
	env := n.base.Env
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(env.Work.Context(), cancel)()
	received := env.Blocks.Received()
	news := func() bool { return since.Run != env.Run || !env.Blocks.Unchanged(since.Stamp) }
	if !news() {
		syncutil.Either(ctx, received, rpc.AwaitLimit)
	}
	now := Moment{env.Run, env.Blocks.Cut()} // first, or a PKB could arrive between the two unnoticed
	return &awaitReply{now, news()}, ctx.Err()
}

// Notify rings a bell whenever Follow may have something new to say, until ctx ends:
// at first, when a replica has received a PKB, and when members or the table change.
func (n *Notifier) Notify(ctx context.Context, bell syncutil.Bell) {
	n.mu.Lock()
	n.bells[bell] = true
	n.mu.Unlock()
	for changed, news := n.base.Env.Changed.Next(), true; ctx.Err() == nil; news = syncutil.Either(ctx, changed, awaitRetry) {
		if news {
			changed = n.base.Env.Changed.Next()
			bell.Ring()
		}
		for _, id := range storers(n.base.Env, n.base.View.Table()) {
			if !n.base.Peers.Down(id) && n.begin(id) {
				n.base.Env.Work.Go(func(ctx context.Context) { n.await(ctx, id) })
			}
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.bells, bell)
}

// await asks one replica again and again, until that fails or nobody listens.
func (n *Notifier) await(ctx context.Context, id member.ID) {
	for since := (Moment{}); ; _ = syncutil.Sleep(ctx, awaitPause) {
		reply, err := awaitMethod.Call(ctx, n.base.Net, id, &since)
		if !n.tell(id, reply, err) {
			return
		}
		since = reply.Now
	}
}

// begin reports whether a replica has yet to be asked.
func (n *Notifier) begin(id member.ID) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	was := n.asking[id]
	n.asking[id] = true
	return !was
}

// tell passes on a replica's answer, and reports whether to ask it again.
func (n *Notifier) tell(id member.ID, reply *awaitReply, err error) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil || len(n.bells) == 0 {
		delete(n.asking, id)
		return false
	}
	for bell := range n.bells {
		if reply.News {
			bell.Ring()
		}
	}
	return true
}
