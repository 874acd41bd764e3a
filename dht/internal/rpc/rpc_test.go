package rpc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/block"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/lease"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// link delivers each request to another endpoint at once, and notes its op.
type link struct {
	from member.ID
	to   *Endpoint
	ops  []Op
}

func (l *link) Exchange(ctx context.Context, _ member.ID, op Op, request []byte, _ bool) ([]byte, error) {
	l.ops = append(l.ops, op)
	return l.to.Serve(ctx, l.from, request), nil
}

func (*link) Congested(member.ID, time.Time) bool { return false }

// pair returns two endpoints of one volume, with no table.
func pair(t *testing.T, routes ...Route) (client, server *Endpoint, sent *link) {
	founder, other := member.FromSeed(block.Secret{1}), member.FromSeed(block.Secret{2})
	roster, _, err := member.Found(store.NewMemory(), rand.NewChaCha8([32]byte{}), founder, member.Settings{Replicas: 1})
	check(err)
	check(roster.Admit(founder, other.ID(), other.Box(), member.Writer))
	open := func(self member.Identity) *Endpoint {
		env := &local.Env{
			Self: self.ID(), Key: self.Key, Roster: roster, Store: store.NewMemory(), Now: time.Now, Log: slog.New(slog.DiscardHandler),
			Work: syncutil.NewGroup(), Repairs: &local.Repairs{Bell: syncutil.NewBell()},
		}
		t.Cleanup(env.Work.Stop)
		view, err := local.OpenView(env, nil, false, nil)
		check(err)
		e := &Endpoint{Env: env, View: view, Link: new(link), Clock: func() (now lease.Instant) { return now }}
		e.Register(e.Routes(), routes)
		return e
	}
	client, server = open(other), open(founder)
	sent = &link{from: other.ID(), to: server}
	client.Link = sent
	return client, server, sent
}

func TestOpsKeepTheirNumbersAndLabels(t *testing.T) {
	const want = "[ ping gossip chain get put fetch find compare list offer catch_up vote renew recall survey history touch " +
		"clock mark note_mark sweep verify damaged have mended reuse many stock borrow notes  uses  pull await]"
	if got := fmt.Sprint(opLabels); got != want {
		t.Errorf("the ops are %s", got)
	}
}

func TestWhichFailuresAreTriedAgain(t *testing.T) { synctest.Test(t, whichFailuresAreTriedAgain) }

func whichFailuresAreTriedAgain(t *testing.T) {
	sendingAtOnce := fmt.Errorf("at once: %w", lease.ErrSending)
	busy, method := errs.New(errs.Busy, "wait"), Method[int, int]{Op: OpGet, Foreground: true, Versions: Always[int]}
	for _, test := range []struct {
		name     string
		failures []error
		requests int
		want     error
	}{
		{"a refusal", []error{errs.New(errs.Denied, "no")}, 1, errs.Denied},
		{"no such file", []error{errs.New(errs.NotExist, "gone")}, 1, errs.IO},
		{"busy for a while", slices.Repeat([]error{busy}, maxBusy), maxBusy + 1, nil},
		{"busy for ever", slices.Repeat([]error{busy}, 2*maxBusy), maxBusy + 1, errs.Busy},
		{"a holder that is sending", slices.Repeat([]error{lease.ErrSending}, 2*maxBusy), 2*maxBusy + 1, nil},
		{"one that says so without waiting", slices.Repeat([]error{sendingAtOnce}, 2*maxBusy), maxBusy + 1, errs.Busy},
		{"other members twice", slices.Repeat([]error{local.ErrMembersChanged}, 2), 3, nil},
		{"other members for ever", slices.Repeat([]error{local.ErrMembersChanged}, 9), 3, local.ErrMembersChanged},
		{"another table for ever", slices.Repeat([]error{local.ErrTableChanged}, 9), 2, local.ErrTableChanged},
	} {
		requests := 0
		client, server, _ := pair(t, method.Route(func(_ context.Context, _ Caller, n *int) (*int, error) {
			if requests++; requests <= len(test.failures) {
				if failure := test.failures[requests-1]; errors.Is(failure, lease.ErrSending) && !errors.Is(failure, sendingAtOnce) {
					time.Sleep(lease.MaxWait)
				}
				return nil, test.failures[requests-1]
			}
			return n, nil
		}))
		if _, err := method.Call(t.Context(), client, server.Env.Self, new(int)); !errors.Is(err, test.want) || requests != test.requests {
			t.Errorf("%s: %d requests ended in %v", test.name, requests, err)
		}
	}
}

func TestTheSideWithTheOlderTableGetsTheNewer(t *testing.T) {
	method := Method[int, int]{Op: OpGet, Placed: true}
	for _, clientIsAhead := range []bool{true, false} {
		client, server, sent := pair(t, method.Route(func(_ context.Context, _ Caller, n *int) (*int, error) { return n, nil }))
		ahead, ops, want := client, []Op{OpGet, OpGossip, OpGet}, error(nil)
		if !clientIsAhead {
			ahead, ops, want = server, ops[:2], local.ErrTableChanged // the caller has to choose its replicas again
		}
		first := placement.First(1, placement.NewSlot(server.Env.Self, 1<<30))
		byAdmin := server.Env.Authority().Attest(server.Env.Key, first)
		check(ahead.View.Adopt(server.Env.Self, placement.Signed{Table: first.Raw(), Attestations: []placement.Signature{byAdmin}}))
		_, err := method.Call(t.Context(), client, server.Env.Self, new(int))
		if !errors.Is(err, want) || !slices.Equal(sent.ops, ops) || client.View.Table().Number != 1 || server.View.Table().Number != 1 {
			t.Errorf("with the client ahead %v, the requests %v ended in %v", clientIsAhead, sent.ops, err)
		}
	}
}

func TestPagesEndAtTheEndOrWhenTheCursorSticks(t *testing.T) {
	method := Method[[]byte, []byte]{Op: OpList}
	for _, test := range []struct {
		next  map[string]string
		pages int
		want  error
	}{
		{map[string]string{"": "a", "a": "b"}, 3, nil},
		{map[string]string{"": "a", "a": "a"}, 2, ErrMalformed},
		{map[string]string{"": "b", "b": "a"}, 2, ErrMalformed},
	} {
		client, server, sent := pair(t, method.Route(func(_ context.Context, _ Caller, after *[]byte) (*[]byte, error) {
			return new([]byte(test.next[string(*after)])), nil
		}))
		var cursor []byte
		err := method.Pages(t.Context(), client, server.Env.Self, client.View.Table(), &cursor, &cursor, func(next *[]byte) ([]byte, error) {
			if len(*next) == 0 || len(sent.ops) > 9 {
				return nil, nil
			}
			return *next, nil
		})
		if !errors.Is(err, test.want) || len(sent.ops) != test.pages {
			t.Errorf("%v took %d pages, and ended in %v", test.next, len(sent.ops), err)
		}
	}
}

// Each member is asked one patience after the last, or at once when one fails, and the first success wins.
func TestAHedgedRequestMatchesItsModel(t *testing.T) {
	const patience = 1000 * time.Millisecond
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			random, work := rand.New(rand.NewPCG(seed, 0)), syncutil.NewGroup()
			defer work.Stop()
			var order []member.ID
			var takes []time.Duration
			var fails []bool
			for i := range 1 + random.IntN(5) { // the microseconds keep any two events apart
				order, fails = append(order, member.ID{byte(i)}), append(fails, random.IntN(2) == 0)
				takes = append(takes, time.Duration(random.IntN(3000))*time.Millisecond+time.Microsecond<<(2*i))
			}
			winner, wonAt, asked, failures := -1, time.Hour, time.Duration(0), []time.Duration{}
			for i := 0; i < len(order) && asked < wonAt; i++ {
				if fails[i] {
					failures = append(failures, asked+takes[i])
				} else if asked+takes[i] < wonAt {
					winner, wonAt = i, asked+takes[i]
				}
				failures = slices.DeleteFunc(failures, func(at time.Duration) bool { return at <= asked })
				asked = slices.Min(append(slices.Clone(failures), asked+patience))
			}
			start := time.Now()
			got, ok := Hedge(t.Context(), work, order, func(member.ID) time.Duration { return patience }, nil, func(id member.ID) (int, error) {
				if time.Sleep(takes[id[0]]); fails[id[0]] {
					return 0, ErrDown
				}
				return int(id[0]), nil
			})
			if ok != (winner >= 0) || ok && (got != winner || time.Since(start) != wonAt) {
				t.Errorf("seed %d: got %d, %v after %v, want %d after %v", seed, got, ok, time.Since(start), winner, wonAt)
			}
		})
	}
}

func TestAHedgedRequestWaitsWhileItIsOnlyQueued(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		work, start := syncutil.NewGroup(), time.Now()
		defer work.Stop()
		queued := func(_, _ member.ID, _ time.Duration) bool { return time.Since(start) < 3*time.Second }
		got, _ := Hedge(t.Context(), work, []member.ID{{9}, {0}}, func(member.ID) time.Duration { return time.Second }, queued,
			func(id member.ID) (byte, error) {
				time.Sleep(time.Duration(id[0]) * time.Second)
				return id[0], nil
			})
		if got != 0 || time.Since(start) != 3*time.Second {
			t.Errorf("member %d answered after %v", got, time.Since(start))
		}
	})
}
