package lease_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

const replicas, holders = 3, 3

// cluster is tables and holders on a network that delays and loses messages.
type cluster struct {
	*testing.T
	work    *syncutil.Group
	holders [holders]*lease.Holder
	cut     [holders]atomic.Bool
	tables  [replicas]atomic.Pointer[replica]

	mu     sync.Mutex
	random *rand.Rand
}

type replica struct {
	*lease.Table
	run  uint64
	disk *store.Memory
	work *syncutil.Group
}

// idle is an owner with nothing cached and nothing to send.
type idle struct{}

func (idle) Flush(context.Context, pkb.ID)                       {}
func (idle) LastProgress() time.Time                             { return time.Time{} }
func (idle) Forget(pkb.ID)                                       {}
func (idle) Seen(context.Context, pkb.ID, pkb.Vector, bool) bool { return false }
func (idle) Unsent(pkb.ID) bool                                  { return false }

func (c *cluster) draw(below int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.random.IntN(below)
}

func (c *cluster) pause(ctx context.Context, most time.Duration) error {
	return syncutil.Sleep(ctx, time.Duration(1+c.draw(int(most))))
}

// call carries a request and its reply between a holder and a replica.
func call[T any](ctx context.Context, c *cluster, holder byte, serve func() (*T, error)) (*T, error) {
	lost := func() bool {
		return c.pause(ctx, 20*time.Millisecond) != nil || c.cut[holder].Load() || c.draw(100) == 0
	}
	if lost() {
		return nil, errs.Unreachable
	}
	reply, err := serve()
	if lost() {
		return nil, errs.Unreachable
	}
	return reply, err
}

// restart is a power loss of a replica, or its first start.
func (c *cluster) restart(i int) {
	next := &replica{run: 1, disk: store.NewMemory(), work: syncutil.NewGroup()}
	if old := c.tables[i].Load(); old != nil {
		next.run, next.disk = old.run+1, old.disk.Crash(func(int) int { return 0 })
		defer old.work.Stop()
	}
	self := member.ID{byte(i), 1}
	var err error
	next.Table, err = lease.OpenTable(lease.TableConfig{
		Self: lease.Client{Node: self, Run: next.run}, Store: next.disk, Work: next.work,
		Heard: func(member.ID) time.Time { return time.Time{} }, Stamp: func(member.ID) int64 { return 0 }, Vanished: func(member.ID, int64) {},
		MayWrite: func(member.ID) bool { return true },
		TicketOf: func(member.ID) member.ID { return member.ID{} },
		Recall: func(ctx context.Context, to member.ID, r *lease.Recall) (*lease.Answer, error) {
			return call(ctx, c, to[0], func() (*lease.Answer, error) { return c.holders[to[0]].Recalled(ctx, self, r), nil })
		},
	})
	if err != nil {
		c.Error(err)
	}
	c.tables[i].Store(next)
}

// ask calls a replica. One that restarts meanwhile doesn't answer.
func (c *cluster) ask(ctx context.Context, holder byte, to member.ID, serve func(*replica) (*lease.Grant, error)) (*lease.Grant, error) {
	return call(ctx, c, holder, func() (*lease.Grant, error) {
		r := c.tables[to[0]].Load()
		g, err := serve(r)
		if c.tables[to[0]].Load() != r {
			return nil, errs.Unreachable
		}
		return g, err
	})
}

func (c *cluster) fetch(holder byte) lease.Fetch {
	quorum := placement.Quorum{{{0, 1}, {1, 1}, {2, 1}}}
	return func(ctx context.Context, id pkb.ID, a *lease.Attempt) (bool, error) {
		var all sync.WaitGroup
		var granted atomic.Int32
		for _, to := range quorum[0] {
			all.Go(func() {
				sent := c.holders[holder].Now()
				g, err := c.ask(ctx, holder, to, func(r *replica) (*lease.Grant, error) { return r.Claim(ctx, member.ID{holder}, id, a.Claim) })
				if err == nil {
					a.Granted(to, sent, 1, quorum, g)
					granted.Add(1)
				}
			})
		}
		all.Wait()
		return granted.Load() > replicas/2, nil
	}
}

func (c *cluster) check(id pkb.ID) {
	var shared, exclusive int
	for _, h := range c.holders {
		if !h.Until(id, lease.Exclusive).IsZero() {
			exclusive++
		} else if !h.Until(id, lease.Shared).IsZero() {
			shared++
		}
	}
	if exclusive > 0 && shared+exclusive > 1 {
		c.Errorf("%d exclusive and %d shared leases at once", exclusive, shared)
	}
}

func TestHoldersExcludeEachOtherThroughLossPartitionsAndRestarts(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := &cluster{T: t, work: syncutil.NewGroup(), random: rand.New(rand.NewPCG(seed, 0))}
				for i := range byte(holders) {
					c.holders[i] = lease.NewHolder(lease.HolderConfig{
						Run: uint64(i) + 1, Work: c.work, Now: time.Now, Steady: time.Now, Table: func() uint64 { return 1 },
						Renew: func(ctx context.Context, to member.ID, r *lease.Renewal) (*lease.Grant, error) {
							return c.ask(ctx, i, to, func(t *replica) (*lease.Grant, error) { return t.Renew(member.ID{i}, r) })
						},
					})
					c.holders[i].SetOwner(idle{})
				}
				for i := range replicas {
					c.restart(i)
				}
				var held [holders]atomic.Int32
				for i := range byte(holders) {
					c.work.Go(func(ctx context.Context) {
						for c.pause(ctx, time.Second) == nil {
							id := pkb.ID{byte(c.draw(2))}
							if hold, _ := c.holders[i].Acquire(ctx, id, lease.Mode(1+c.draw(2)), false, c.fetch(i)); hold != nil {
								c.check(id)
								held[i].Add(1)
								hold.Release()
							}
						}
					})
				}
				for range 20 {
					_ = c.pause(t.Context(), 10*time.Second) // the test's context doesn't end
					if c.draw(2) == 0 {
						c.restart(c.draw(replicas))
					}
					c.cut[c.draw(holders)].Store(c.draw(3) == 0)
				}
				c.work.Stop()
				for i := range replicas {
					c.tables[i].Load().work.Stop()
				}
				if total := held[0].Load() + held[1].Load() + held[2].Load(); total < 20 {
					t.Errorf("only %d leases were had", total)
				}
			})
		})
	}
}
