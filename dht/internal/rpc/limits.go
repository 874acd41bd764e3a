package rpc

import (
	"context"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

// Limits on the requests of each member that may not write.
const (
	maxInFlight = 256 // twice what an unmodified node sends
	// Costly requests draw on a budget, and wait for it for at most costWait.
	costPerSecond, costBurst = 100, 400
	costWait                 = time.Second
	gossipPerCost            = 16 << 10 // bytes, as each record takes a signature check
)

// opCosts has the requests that make a node sync its disk, go through its index or ask other members. Reads are free.
var opCosts = [opCount]int{
	OpPut: 1, OpCompare: 1, OpOffer: 1, OpWatermark: 1, OpHave: 1, OpUses: 1,
	OpList: 2, OpSurvey: 2, OpNotes: 2, OpVerify: 2, OpDamaged: 2,
	OpGossip: 5, OpEndorse: 5, OpCatchUp: 10, OpBarrier: 10,
}

var errFlood = errs.New(errs.Busy, "too many requests from this member")

// limits is safe for concurrent use, and its zero value is ready.
type limits struct {
	mu    sync.Mutex
	usage map[member.ID]*usage
}

type usage struct {
	inFlight int
	budget   *rate.Limiter
}

// enter waits until a member's request of some size may be served. Unless it fails, leave must follow.
func (l *limits) enter(ctx context.Context, from member.ID, op Op, size int) (leave func(), err error) {
	cost := opCosts[op]
	if op == OpGossip {
		cost = min(cost+size/gossipPerCost, costBurst)
	}
	wait, err := l.reserve(from, cost)
	if err != nil {
		return nil, err
	}
	if wait > 0 {
		_ = syncutil.Sleep(ctx, wait) // the handler sees the error
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.usage[from].inFlight--
	}, nil
}

func (l *limits) reserve(from member.ID, cost int) (wait time.Duration, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.usage == nil {
		l.usage = map[member.ID]*usage{}
	}
	u := l.usage[from]
	if u == nil {
		// Guests come and go, and a budget that is whole again needs no entry.
		maps.DeleteFunc(l.usage, func(_ member.ID, u *usage) bool { return u.inFlight == 0 && u.budget.Tokens() >= costBurst })
		u = &usage{budget: rate.NewLimiter(costPerSecond, costBurst)}
		l.usage[from] = u
	}
	if u.inFlight >= maxInFlight {
		return 0, errFlood
	}
	if now := time.Now(); cost > 0 {
		reserved := u.budget.ReserveN(now, cost)
		if wait = reserved.DelayFrom(now); wait > costWait {
			reserved.CancelAt(now)
			return 0, errFlood
		}
	}
	u.inFlight++
	return wait, nil
}
