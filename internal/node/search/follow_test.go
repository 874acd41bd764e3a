package search_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/node/search"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

// laptop makes one machine store nothing, so that all that it reads is traffic.
func laptop(which int) func(int, *node.Config) {
	return func(i int, cfg *node.Config) {
		if i == which {
			cfg.StoreSize = 0
		}
	}
}

func TestTerms(t *testing.T) {
	world(t, sim.Config{}, func(t *testing.T, _ *sim.World, p []peer) {
		a, b := p[0], p[1]
		fs, ctx := a.on()
		a.mkdir("docs", "docs/Old")
		a.put("docs/Re\u0301sume\u0301.PDF", make([]byte, 2000))
		a.put("docs/Old/plan[1].txt", make([]byte, 1000))
		a.setTags("docs/Old/plan[1].txt", " Work , tax 2026,STRASSE\x00")
		a.setTags("docs", "work")
		must(fs.SetAttr(ctx, a.id("docs/Old/plan[1].txt"), vfs.Change{Mtime: new(time.Now().Add(-48 * time.Hour))}))
		must(fs.Make(ctx, fs.Root(), "link", vfs.Spec{Mode: vfs.TypeSymlink, Target: "docs"}))
		must(history.Of(must(a.Node().Volume())).TakeSnapshot(ctx, "hidden"))
		b.put("not", []byte("x"))
		b.sync()
		const resume, plan = "docs/Re\u0301sume\u0301.PDF", "docs/Old/plan[1].txt"
		for query, want := range map[string]string{
			"*":                                 "docs docs/Old " + plan + " " + resume + " link not",
			"résumé":                            resume,
			"name:r?sum?.pdf":                   resume,
			"name:plan":                         "",
			`plan\[1`:                           plan,
			"[!a-n]*.txt":                       plan,
			`"not"`:                             "not",
			"tag:WORK":                          "docs " + plan,
			`tag:"tax 2026" tag:straße`:         plan,
			"tag:tax":                           "",
			"not tag:* type:dir":                "docs/Old",
			"path:/docs/o*":                     "docs/Old " + plan,
			"path:docs/ type:file":              plan + " " + resume,
			"path:d?cs*.txt":                    plan,
			"size:+1k":                          resume,
			"size>=1k":                          plan + " " + resume,
			"size:-1k":                          "not",
			"size:1000":                         plan,
			"older:1d":                          plan,
			"newer:3d older:yesterday":          plan,
			"writer:N1":                         "not",
			"type:symlink or tag:work size:+0":  plan + " link",
			"(type:symlink OR tag:work) size>0": plan,
			"not (path:docs* or link)":          "not",
		} {
			p[2].finds(query, want)
		}
		if r := a.search("writer:nobody"); r.Incomplete || len(r.Warnings) != 1 {
			t.Fatalf("a writer that is no member: %+v", r)
		}
		if got := fmt.Sprint(must(b.index().Tags(ctx, nil)).Tags); got != "[{STRASSE 1} {tax 2026 1} {work 2}]" {
			t.Fatal(got)
		}
		var got []string
		for r := (search.Request{Query: "*", Limit: 1}); ; {
			part := must(b.index().Search(ctx, r, nil, nil))
			if got, r.After = append(got, paths(part)), part.Next; !part.More {
				break
			}
		}
		b.finds("*", strings.Join(got, " "))
	})
}

func TestTagIsFoundWithinFiveSeconds(t *testing.T) {
	world(t, sim.Config{Nodes: 4, Topology: topology.Constant{Delay: 25 * time.Millisecond}, Tune: laptop(3)}, func(t *testing.T, w *sim.World, p []peer) {
		p[0].touch("f")
		p[3].search("f")
		for _, tag := range []string{"healthy", "silent"} {
			if tag == "silent" {
				w.Partition(2)
			}
			start := time.Now()
			p[0].setTags("f", tag)
			for paths(p[3].search("tag:"+tag)) != "f" && time.Since(start) < 5*time.Second {
			}
			t.Logf("%s: %v", tag, time.Since(start))
			if p[3].finds("tag:"+tag, "f"); time.Since(start) > 5*time.Second {
				t.Fatalf("%s: it took %v", tag, time.Since(start))
			}
		}
	})
}

// walk is what find would print.
func (p peer) walk(dir string) (all []string) {
	fs, ctx := p.on()
	for _, e := range must(must(fs.OpenDir(ctx, p.id(dir))).Next(ctx, "", 1000)) {
		if all = append(all, path.Join(dir, e.Name)); e.Type == vfs.TypeDir {
			all = append(all, p.walk(path.Join(dir, e.Name))...)
		}
	}
	slices.Sort(all)
	return all
}

// change makes one random change to the names. Some fail, as they would for a user.
func (p peer) change(random *rand.Rand) {
	fs, ctx := p.on()
	all := append(p.walk(""), "d0")
	pick := func() string { return all[random.IntN(len(all))] }
	from, to := pick(), path.Join([]string{"", pick(), pick()}[random.IntN(3)], fmt.Sprint("d", random.IntN(6)))
	source, err := fs.StatPath(ctx, from)
	parent, other := fs.StatPath(ctx, path.Dir("/"+to))
	if other != nil {
		return
	}
	switch kind := random.IntN(8); {
	case kind < 2 || err != nil:
		_, _ = fs.Make(ctx, parent.ID, path.Base(to), vfs.Spec{Mode: vfs.TypeDir})
	case kind < 4:
		_, _ = fs.Make(ctx, parent.ID, path.Base(to), vfs.Spec{Mode: vfs.TypeFile})
	case kind == 4:
		_, _ = fs.Link(ctx, source.ID, parent.ID, path.Base(to))
	case kind == 5:
		dir, name := p.place(from)
		_, _ = fs.Unlink(ctx, dir, name), fs.Rmdir(ctx, dir, name)
	default:
		dir, name := p.place(from)
		_ = fs.Rename(ctx, dir, name, parent.ID, path.Base(to), vfs.RenameFlags{})
	}
}

func TestIndexAgreesWithTheTree(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			cfg := sim.Config{Seed: seed, Nodes: 4, Tune: laptop(3)}
			world(t, cfg, func(_ *testing.T, w *sim.World, p []peer) {
				random := rand.New(rand.NewPCG(seed, 0))
				for round := range 12 {
					apart := round%3 == 2
					if apart {
						w.Partition(random.IntN(3))
					}
					for range 12 {
						p[random.IntN(3)].change(random)
					}
					for _, each := range p {
						each.search("*")
					}
					w.Heal()
					switch round % 6 {
					case 1:
						p[random.IntN(4)].restart()
					case 3:
						p[3].Crash()
						check(p[3].Start())
					}
					if round == 6 {
						must(w.Join(member.Storage))
					}
					for range 2 {
						time.Sleep(10 * time.Second)
						for _, each := range p {
							each.walk("")
							each.sync()
						}
					}
					want := strings.Join(p[0].walk(""), " ")
					for _, each := range p {
						each.finds("*", want)
					}
				}
			})
		})
	}
}

func TestOnlyChangesAreRead(t *testing.T) {
	world(t, sim.Config{Nodes: 4, Tune: laptop(3)}, func(t *testing.T, w *sim.World, p []peer) {
		a, b := p[0], p[3]
		a.mkdir("d")
		for i := range 1200 {
			a.put(fmt.Sprint("d/", i), binaryOf(uint64(i), 1000))
		}
		a.sync()
		for _, space := range []store.Space{store.SearchPages, store.SearchSketches, store.SearchHead} {
			check(space.Each(b.Disk(), func(_, _ []byte) error { return errors.New("a node that never searched has an index") }))
		}

		// The first search is interrupted, and the next goes on from there.
		ctx, cancel := context.WithCancel(t.Context())
		var got atomic.Int64
		remove := w.Intercept(func(m *sim.Message) {
			if m.Delay = 200 * time.Millisecond; m.To == 3 && got.Add(int64(len(m.Data))) > 1_350_000 {
				cancel()
			}
		})
		var told []string
		if _, err := b.index().Search(ctx, search.Request{Query: "*"}, nil, func(line string) { told = append(told, line) }); !errors.Is(err, context.Canceled) || len(told) == 0 {
			t.Fatalf("an interrupted search gives %v after %q", err, told)
		}
		remove()
		b.restart()
		rest := b.received(func() { b.finds("name:7", "d/7") })
		warm := b.received(func() { b.finds("name:7", "d/7") })
		a.move("d", "e")
		a.sync()
		moved := b.received(func() { b.finds("name:7", "e/7") })
		b.restart()
		restarted := b.received(func() { b.finds("name:7", "e/7") })
		p[1].restart()
		relisted := b.received(func() { b.finds("name:7", "e/7") })
		check(b.Disk().Apply(func() *store.Batch {
			var lost store.Batch
			check(store.SearchPages.Each(b.Disk(), func(key, _ []byte) error {
				lost.Set(store.SearchPages.Key(key), []byte("rot"))
				return nil
			}))
			return &lost
		}()))
		b.restart()
		whole := b.received(func() { b.finds("name:7", "e/7") })
		t.Logf("bytes: whole %d, resumed %d, warm %d, moved %d, restarted %d, relisted %d", whole, rest, warm, moved, restarted, relisted)
		if rest > whole*3/4 || warm > 1000 || moved > whole/50 || restarted > whole/200 || relisted > whole/10 {
			t.Fatal("it reads what it has")
		}
	})
}

func TestCollectedFilesLeave(t *testing.T) {
	world(t, sim.Config{Nodes: 4, Tune: laptop(3)}, func(t *testing.T, _ *sim.World, p []peer) {
		p[0].touch("gone", "kept")
		p[0].sync()
		for _, each := range p {
			each.finds("*", "gone kept")
		}
		p[0].unlink("gone")
		p[0].sync()
		time.Sleep(time.Minute)
		if r := must(p[0].Purge(t.Context(), nil)); r.Deleted != 1 {
			t.Fatalf("%+v", r)
		}
		for _, each := range p {
			each.finds("*", "kept")
		}
	})
}

func TestApart(t *testing.T) {
	world(t, sim.Config{Nodes: 4, Tune: laptop(3)}, func(t *testing.T, w *sim.World, p []peer) {
		a, b := p[0], p[3]
		a.touch("f")
		a.setTags("f", "both")
		a.sync()
		b.finds("tag:both", "f")
		b.id("f")
		w.Partition(3)
		a.setTags("f", "both,desk")
		time.Sleep(time.Second)
		b.setTags("f", "Both,laptop")
		b.touch("unsent")
		if r := b.search("tag:laptop or unsent"); paths(r) != "f unsent" || !r.Incomplete || len(r.Warnings) == 0 {
			t.Fatalf("alone: %+v", r)
		}
		w.Heal()
		time.Sleep(15 * time.Second)
		b.sync()
		for _, each := range p {
			each.finds("tag:desk tag:laptop", "f")
		}
		fs, ctx := a.on()
		if got := string(must(fs.GetXattr(ctx, a.id("f"), "user.xdg.tags"))); got != "Both,laptop,desk" {
			t.Fatal(got)
		}
		must(fs.Retag(ctx, a.id("f"), nil, []string{"DESK", "both", "laptop"}))
		if names := must(fs.ListXattr(ctx, a.id("f"))); len(names) > 0 {
			t.Fatal(names)
		}
		a.finds("tag:*", "")
	})
}

func TestConcurrentTaggingLosesNothing(t *testing.T) {
	world(t, sim.Config{}, func(t *testing.T, _ *sim.World, p []peer) {
		p[0].touch("f")
		var all sync.WaitGroup
		for _, each := range p {
			all.Go(func() {
				fs := must(each.FS(vfs.Options{ReadYourWrites: each.Index == 1}))
				for i := range 5 {
					must(fs.Retag(t.Context(), each.id("f"), []string{fmt.Sprint(each.Index, i)}, []string{fmt.Sprint(each.Index, i-1)}))
				}
			})
		}
		all.Wait()
		fs, ctx := p[0].on()
		if got := slices.Sorted(slices.Values(must(fs.Retag(ctx, p[0].id("f"), nil, nil)))); !slices.Equal(got, []string{"0 4", "1 4", "2 4"}) {
			t.Fatalf("%q", got)
		}
	})
}

func TestStrictVolumeRefusesWithoutMajority(t *testing.T) {
	world(t, sim.Config{Settings: member.Settings{Strict: true}}, func(t *testing.T, w *sim.World, p []peer) {
		w.Partition(0)
		if _, err := p[0].index().Search(t.Context(), search.Request{Query: "*"}, nil, nil); errs.KindOf(err) != errs.Unreachable {
			t.Fatal(err)
		}
	})
}

func TestRouted(t *testing.T) {
	world(t, sim.Config{Nodes: 6, Settings: member.Settings{Routed: true}}, func(_ *testing.T, _ *sim.World, p []peer) {
		p[0].touch("a", "b")
		p[5].finds("*", "a b")
		p[1].move("a", "c")
		p[2].restart()
		time.Sleep(5 * time.Second)
		fs, ctx := p[3].on()
		must(fs.Retag(ctx, p[3].id("b"), []string{"red"}, nil))
		p[5].finds("tag:red or not b", "b c")
	})
}

func TestSearchIsPrivateAndRecallsNothing(t *testing.T) {
	role := func(i int) member.Role { return []member.Role{1: member.Reader, 2: member.Storage}[i] }
	world(t, sim.Config{Role: role}, func(t *testing.T, w *sim.World, p []peer) {
		const secret = "confidential"
		p[0].put(secret, textOf(1, 4000))
		p[0].setTags(secret, secret)
		time.Sleep(200 * time.Millisecond)
		w.Intercept(func(m *sim.Message) {
			if bytes.Contains(m.Data, []byte(secret)) {
				t.Error("a message has the name or the tag")
			}
		})
		p[1].finds("tag:"+secret, secret)
		if got := paths(p[1].similar(textOf(1, 4000))); got != secret {
			t.Fatal(got)
		}
		check(p[1].Disk().Scan([]byte{0}, []byte{0xff}, func(key, value []byte) bool {
			if bytes.Contains(value, []byte(secret)) {
				t.Errorf("the record %q has the name or the tag", key)
			}
			return true
		}))
		// Only under its exclusive lease does a change take no time.
		id, start := p[0].id(secret), time.Now()
		fs, ctx := p[0].on()
		if must(fs.Retag(ctx, id, []string{"more"}, nil)); time.Since(start) > 0 {
			t.Fatal("the writer has lost its lease")
		}
		if _, err := p[2].Node().Index(); errs.KindOf(err) != errs.Denied {
			t.Fatal(err)
		}
	})
}
