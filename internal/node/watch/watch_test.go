package watch_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/node/watch"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

var far = sim.Config{Topology: topology.Constant{Delay: 25 * time.Millisecond}}

func TestEvents(t *testing.T) {
	world(t, far, func(t *testing.T, _ *sim.World, p []peer) {
		p[0].do("mkdir up; mkdir up/d; mkdir up/dd; mkdir out; mkdir out/sub; write out/sub/x 1")
		p[0].sync()
		if _, err := must(p[3].Node().Changes()).Subscribe(t.Context(), "absent", nil); !errors.Is(err, errs.NotExist) {
			t.Errorf("a folder that isn't there gives %v", err)
		}
		s := p[3].subscribe("/up//d/")
		defer s.Close()
		for i, step := range [][2]string{
			{"mkdir up/d/a", "create up/d/a"},
			{"ln out/sub/x up/d/f", "create up/d/f"},
			{"write out/sub/x 2", "save up/d/f"},
			{"tag up/d/f red", "attributes up/d/f"},
			{"touch up/d/a", "attributes up/d/a"},
			{"mv up/d/f up/d/a/g", "rename up/d/f up/d/a/g"},
			{"mv up/d/a up/d/b", "rename up/d/a up/d/b"},
			{"write up/dd/new 3", ""},
			{"mv up/dd/new up/d/b/g", "save up/d/b/g"},
			{"mv out up/d/in", "create up/d/in; create up/d/in/sub; create up/d/in/sub/x"},
			{"mv up/d/b/g up/d/in/sub/x", "rename up/d/b/g up/d/in/sub/x"},
			{"mv up/d/in out", "delete up/d/in"},
			{"mv up down", "delete up/d"},
			{"mv down up", "create up/d; create up/d/b"},
			{"rm up/d/b", "delete up/d/b"},
		} {
			by, began := p[i%len(p)], time.Now()
			by.do(step[0])
			events := drain(t, s, 2*time.Second)
			if got := describe(events); got != step[1] {
				t.Errorf("%s gives %q, want %q", step[0], got, step[1])
			}
			for _, e := range events {
				if e.Writer != fmt.Sprint("n", by.Index) || e.Local != (by.Index == 3) || e.Time.Before(began) || e.Time.After(began.Add(2*time.Second)) {
					t.Errorf("%s on n%d at %v gives %+v", step[0], by.Index, began, e)
				}
			}
		}
		p[3].Stop()
		if _, err := s.Next(t.Context()); err == nil || !strings.Contains(err.Error(), "stopped") {
			t.Errorf("a stopped node gives %v", err)
		}
	})
}

func TestChangesArriveWithinHalfASecond(t *testing.T) {
	world(t, far, func(t *testing.T, _ *sim.World, p []peer) {
		p[0].do("mkdir a; mkdir b")
		p[0].sync()
		s, random := p[3].subscribe(""), rand.New(rand.NewPCG(1, 1))
		defer s.Close()
		var took []time.Duration
		for i := range 100 {
			step := [][2]string{{"write a/f 1", "create"}, {"write a/f 2", "save"}, {"mv a/f b/f", "rename"}, {"rm b/f", "delete"}}[i%4]
			began := time.Now()
			p[0].do(step[0])
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			for e := must(s.Next(ctx)); string(e.Op) != step[1] || e.Time.Before(began); {
				e = must(s.Next(ctx))
			}
			cancel()
			took = append(took, time.Since(began))
			time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		}
		slices.Sort(took)
		if t.Logf("median %v, at most %v", took[50], took[99]); took[50] > time.Second/2 || took[99] > 2*time.Second {
			t.Fail()
		}
	})
}

func TestWatchingIsQuiet(t *testing.T) {
	world(t, far, func(t *testing.T, w *sim.World, p []peer) {
		minute := func() int64 {
			time.Sleep(2 * time.Minute) // for leases and requests to end
			before := w.Traffic().Messages
			time.Sleep(time.Minute)
			return w.Traffic().Messages - before
		}
		p[3].list("")
		before := minute()
		s := p[3].subscribe("")
		for range 200 {
			p[3].subscribe("").Close()
		}
		during := minute()
		s.Close()
		// A request and its reply for each of three replicas, every 10 s.
		if after := minute(); during > before+45 || after > before+10 {
			t.Errorf("a minute has %d messages before a subscription, %d during it, and %d after it", before, during, after)
		}
	})
}

func TestANameIsToldOnceItCanBeFound(t *testing.T) {
	world(t, far, func(t *testing.T, w *sim.World, p []peer) {
		s := p[1].subscribe("")
		defer s.Close()
		// Its directory is sent once the file is acknowledged, which takes long here.
		defer w.Intercept(func(m *sim.Message) {
			if m.Reply && m.To == 3 {
				m.Delay = 900 * time.Millisecond
			}
		})()
		p[3].opts.ReadYourWrites = true
		p[3].do("write f 1")
		if e := must(s.Next(t.Context())); e.Path != "f" || p[1].describe("f") == "" {
			t.Errorf("%+v can't be found", e)
		}
	})
}

func TestANodeThatCannotFollowSaysSo(t *testing.T) {
	world(t, far, func(t *testing.T, w *sim.World, p []peer) {
		p[3].do("mkdir d")
		p[3].sync()
		s := p[3].subscribe("")
		defer s.Close()
		w.Partition(3)
		p[0].do("mkdir theirs")
		if events := drain(t, s, time.Minute); describe(events) != "missed" || !strings.Contains(events[0].Reason, "too few members") {
			t.Errorf("cut off, it gets %+v", events)
		}
		p[3].do("mkdir d/own")
		if got := describe(drain(t, s, time.Second)); got != "create d/own" {
			t.Errorf("its own change gives %q", got)
		}
		w.Heal()
		if got := describe(drain(t, s, time.Minute)); got != "create theirs" {
			t.Errorf("back online, it gets %q", got)
		}
	})
}

func TestASlowSubscriberIsToldWhatItMissed(t *testing.T) {
	world(t, sim.Config{}, func(t *testing.T, _ *sim.World, p []peer) {
		// Long paths fill the queue with few events.
		deep := "d"
		for p[0].do("mkdir in; mkdir d"); len(deep) < 20_000; p[0].do("mkdir " + deep) {
			deep += "/" + strings.Repeat("x", 250)
		}
		slow, quick := p[0].subscribe("in"), p[0].subscribe("in")
		defer slow.Close()
		defer quick.Close()
		for range 6 {
			for _, move := range []string{"mv d in/d", "mv in/d d"} {
				p[0].do(move)
				if events := drain(t, quick, time.Second); len(events) == 0 || events[0].Op == watch.Missed {
					t.Fatalf("the other subscriber gets %d events, or misses some", len(events))
				}
			}
		}
		if events := drain(t, slow, time.Second); len(events) != 1 || events[0].Op != watch.Missed || events[0].Path != "in" {
			t.Errorf("it gets %d events", len(events))
		}
		p[0].do("mkdir in/next")
		if got := describe(drain(t, slow, time.Second)); got != "create in/next" {
			t.Errorf("then it gets %q", got)
		}
	})
}

// change makes one random change. Some fail, as they would for a user.
func (p peer) change(random *rand.Rand) {
	all := slices.Sorted(maps.Keys(p.list("")))
	all[0] = "."
	old := func() string { return all[random.IntN(len(all))] }
	name := func() string {
		return path.Join([]string{"", "a", old()}[random.IntN(3)], string(rune('a'+random.IntN(3))))
	}
	text := fmt.Sprint(1000 + random.IntN(9000))
	p.opts.ReadYourWrites = random.IntN(4) == 0
	_ = p.try([]string{
		"mkdir " + name(), "mkdir " + name(), "write " + name() + " " + text, "write " + old() + " " + text, "tag " + old() + " " + text, "rm " + old(),
		"mv " + old() + " " + name(), "mv " + old() + " " + name(), "swap " + old() + " " + old(), "ln " + old() + " " + name(),
	}[random.IntN(10)])
}

func TestReplayingEventsGivesTheTree(t *testing.T) {
	type watcher struct {
		*watch.Subscription
		peer
		folder string
		model  listing
	}
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			cfg := sim.Config{Seed: seed, Topology: topology.Constant{Delay: time.Duration(1+seed%2*24) * time.Millisecond}}
			world(t, cfg, func(t *testing.T, w *sim.World, p []peer) {
				random := rand.New(rand.NewPCG(seed, 0))
				p[0].do("mkdir a; mkdir a/b")
				p[0].sync()
				var watchers []watcher
				for i, folder := range []string{"", "a", "", "a/b"} {
					on := p[i/2*3]
					watchers = append(watchers, watcher{on.subscribe(folder), on, folder, on.list(folder)})
					defer watchers[i].Close()
				}
				for round := range 9 {
					if round%3 == 2 {
						w.Partition(random.IntN(3))
					}
					for range 15 {
						p[random.IntN(3)].change(random)
						time.Sleep(time.Duration(random.IntN(2)*random.IntN(200)) * time.Millisecond)
					}
					if w.Heal(); round%4 == 1 {
						p[1].Stop()
						must(0, p[1].Start())
					}
					for range 2 {
						time.Sleep(10 * time.Second)
						for _, each := range p {
							each.list("")
							each.sync()
						}
					}
					for _, s := range watchers {
						events := drain(t, s.Subscription, 2*time.Second)
						for _, e := range events {
							if err := s.model.apply(e, s.folder); err != nil {
								t.Fatalf("round %d, n%d, %q: %v\nin %s", round, s.Index, s.folder, err, describe(events))
							}
						}
						for at, what := range s.model {
							if strings.HasSuffix(what, "?") {
								s.model[at] = s.describe(at)
							}
						}
						if want := s.list(s.folder); !maps.Equal(s.model, want) {
							t.Fatalf("round %d, n%d, %q: the events give\n%q, want\n%q, after %s", round, s.Index, s.folder, s.model, want, describe(events))
						}
					}
				}
			})
		})
	}
}
