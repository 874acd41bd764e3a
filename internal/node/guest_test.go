package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/block"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	fsck "p2pfs/internal/node/check"
	"p2pfs/internal/node/gc"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/undo"
	"p2pfs/sim"
)

// ticket has the first machine make a guest ticket.
func (f *fleet) ticket(name string, role member.Role, validFor time.Duration) member.Identity {
	key := member.FromSeed(block.Secret{}.Derive(name))
	must(f.Machines[0].Node().Tickets().Add(f.Context(), key, name, role, time.Now().Add(validFor)))
	return key
}

// guest starts one through the second machine.
func (f *fleet) guest(ticket member.Identity) *sim.Machine {
	return must(f.Visit(ticket, f.Machines[1]))
}

// save makes a file, and returns the outcome of its close.
func (f *fleet) save(m *sim.Machine, name, content string) error {
	fs := must(m.FS(vfs.Options{}))
	file, _, err := fs.Create(f.Context(), fs.Root(), name, vfs.Spec{}, vfs.OpenFlags{Write: true})
	if err != nil {
		return err
	}
	defer file.Release(f.Context()) //nolint:errcheck // Flush has the error
	return errors.Join(file.Write(f.Context(), []byte(content), 0), file.Flush(f.Context()))
}

// top returns the latest version of the top directory.
func (f *fleet) top(m *sim.Machine) *pkb.Version {
	return must(m.Node().DHT.Get(f.Context(), dht.Query{ID: m.Node().Settings().Root})).Found[0]
}

// collect drops all that nothing needs, and expects nobody to hold that up.
func (f *fleet) collect(m *sim.Machine, grace time.Duration) gc.Report {
	f.Helper()
	report := must(m.Node().Collector.Run(f.Context(), gc.Options{Grace: grace}, nil))
	if len(report.Holders) > 0 || report.Withheld > 0 {
		f.Errorf("the collection was held up: %+v", report)
	}
	return report
}

func (f *fleet) sound(m *sim.Machine) {
	f.Helper()
	if report := must(m.Node().Check(f.Context(), fsck.Options{}, nil)); report.Err() != nil {
		f.Errorf("check finds %+v", report.Problems)
	}
}

// bookkeeping counts what a member keeps about other machines.
func bookkeeping(m *sim.Machine) (counts []int) {
	for _, space := range []store.Space{store.Roster, store.Presence, store.Sessions, store.Watermarks, store.Silences, store.Addresses, store.RolledBack} {
		counts = append(counts, len(held(m, space)))
	}
	peers := slices.DeleteFunc(held(m, store.Generations), func(key string) bool { return key[0] != 'p' })
	return append(counts, len(peers), len(m.Node().Status().Members))
}

func TestGuestsWorkWithoutTheInviterAndLeaveNoTrace(t *testing.T) {
	const atOnce, inTurn = 6, 12
	withFleet(t, 3, member.Settings{Retention: 24 * time.Hour}, nil, func(f *fleet, m []*sim.Machine) {
		for _, name := range []string{"n1", "n2"} {
			must(m[0].Node().Authority().SetRole(f.Context(), nil, name, member.Storage, false))
		}
		ticket, began := f.ticket("ci", member.Writer, 24*time.Hour), time.Now()
		for _, each := range m[1:] {
			each.Stop()
			check(each.Start())
		}
		time.Sleep(10 * time.Second)
		m[0].Crash()
		time.Sleep(10 * time.Second)
		before, inodes := bookkeeping(m[1]), len(held(m[1], store.ReplicaPKB))

		var all errgroup.Group
		for i := range atOnce {
			g, name := f.guest(ticket), fmt.Sprint("p", i)
			f.files[name] = name
			all.Go(func() error { defer g.Stop(); return f.save(g, name, name) })
		}
		check(all.Wait())
		for i := range inTurn {
			start, name := time.Now(), fmt.Sprint("s", i)
			g := f.guest(ticket)
			f.files[name] = string(f.bytes(20_000))
			check(f.save(g, name, f.files[name]))
			if g.Stop(); time.Since(start) > 500*time.Millisecond {
				t.Errorf("run %d took %v, so it has waited for a member that is off, or for a lease", i, time.Since(start))
			}
		}
		time.Sleep(10 * time.Second)
		if after := bookkeeping(m[1]); !slices.Equal(before, after) {
			t.Errorf("a member kept %v records before, and now %v", before, after)
		}
		if got := len(held(m[1], store.ReplicaPKB)) - inodes - len(f.files); got != 1 {
			t.Errorf("the guests have left %d inodes besides their files, and not just the table of seats", got)
		}
		if actors := len(f.top(m[1]).Vector); actors > 1+atOnce {
			t.Errorf("the directory's vector has %d actors", actors)
		}

		check(m[0].Start())
		f.sync(m[0])
		f.reads(m[0])
		f.collect(m[0], 0)
		f.sound(m[0])
		must(undo.Run(f.Context(), must(m[0].Node().Volume()), undo.Request{Writer: "ci", Since: began}, func(string) {}))
		fs := must(m[0].FS(vfs.Options{}))
		if _, err := fs.Lookup(f.Context(), fs.Root(), "s0"); !errors.Is(err, errs.NotExist) {
			t.Errorf("after an undo of the ticket, its file gives %v", err)
		}
	})
}

func TestAGuestReportsOnlyWhatAMajorityHas(t *testing.T) {
	withFleet(t, 3, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		ticket := f.ticket("ci", member.Writer, time.Hour)
		for i, ryw := range []bool{false, true} {
			g, name := f.guest(ticket), fmt.Sprint("killed", i)
			fs := must(g.FS(vfs.Options{ReadYourWrites: ryw}))
			file, _, err := fs.Create(f.Context(), fs.Root(), name, vfs.Spec{}, vfs.OpenFlags{Write: true})
			check(errors.Join(err, file.Write(f.Context(), []byte(name), 0), file.Flush(f.Context())))
			g.Crash()
			f.files[name] = name
		}
		f.reads(m[0])
		time.Sleep(10 * time.Second)
		if s := m[0].Node().Status(); len(s.Members) != 3 || len(s.Alerts) > 0 || len(held(m[0], store.Presence)) != 3 {
			t.Errorf("a member misses the guests: %+v", s)
		}

		g := f.guest(ticket)
		file := write(f.T, g, "open", "not on a majority")
		m[0].Kill()
		m[2].Kill()
		for what, err := range map[string]error{"close": file.Flush(f.Context()), "fsync": file.Sync(f.Context()), "create": f.save(g, "new", "")} {
			if !errors.Is(err, errs.Unreachable) {
				t.Errorf("with one of three replicas, %s gave %v", what, err)
			}
		}
		if _, err := sync(f.T, g); err == nil {
			t.Error("sync succeeded")
		}
		f.reads(g) // degraded, as a member does
	})
}

// failPuts has the replicas fail a machine's writes of one inode.
func (f *fleet) failPuts(m *sim.Machine, id pkb.ID) (stop func()) {
	const opPut, opUnknown = 5, 127
	return f.Intercept(func(message *sim.Message) {
		if message.From == m.Index && !message.Reply && message.Data[1] == opPut && bytes.Contains(message.Data, id[:]) {
			message.Data = slices.Clone(message.Data)
			message.Data[1] = opUnknown
		}
	})
}

func TestAGuestReportsNoFileWhoseNameIsNotStored(t *testing.T) {
	withFleet(t, 2, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		g := f.guest(f.ticket("ci", member.Writer, time.Hour))
		stop := f.failPuts(g, m[0].Node().Settings().Root)
		for try := range 2 {
			if f.save(g, "f", "data") == nil {
				t.Errorf("try %d has succeeded", try)
			}
		}
		stop()
		time.Sleep(time.Minute)
		f.files["f"] = "data"
		check(f.save(g, "f", "data"))
		g.Crash()
		f.reads(m[0])
	})
}

func TestAGuestThatIsKilledWithinAChangeLeavesNoDamage(t *testing.T) {
	withFleet(t, 2, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		ticket, root, ctx := f.ticket("ci", member.Writer, time.Hour), m[0].Node().Settings().Root, f.Context()
		check(errors.Join(f.save(m[0], "moved", "1"), f.save(m[0], "deleted", "2")))
		deleted := must(must(m[0].FS(vfs.Options{})).Lookup(ctx, root, "deleted")).ID
		for _, c := range []struct {
			unsent pkb.ID
			change func(*vfs.FS) error
		}{
			{root, func(fs *vfs.FS) error { _, err := fs.Make(ctx, root, "made", vfs.Spec{}); return err }},
			{root, func(fs *vfs.FS) error { return fs.Rename(ctx, root, "moved", root, "there", vfs.RenameFlags{}) }},
			{deleted, func(fs *vfs.FS) error { return fs.Unlink(ctx, root, "deleted") }},
		} {
			g := f.guest(ticket)
			stop := f.failPuts(g, c.unsent)
			if c.change(must(g.FS(vfs.Options{}))) == nil {
				t.Fatal("the change was finished")
			}
			g.Crash()
			stop()
			time.Sleep(10 * time.Second)
		}
		if report := must(m[0].Node().Check(ctx, fsck.Options{}, nil)); report.Err() != nil || !strings.Contains(fmt.Sprint(report.Unchecked), "and so for 2 more") {
			t.Errorf("check finds %+v", report)
		}
		if report := must(m[0].Node().Check(ctx, fsck.Options{Repair: true}, nil)); report.Err() != nil || report.Repaired != 3 || len(report.Unchecked) > 0 {
			t.Errorf("a repair finds %+v", report)
		}
	})
}

func TestAGuestLinksNothingThatWasCollected(t *testing.T) {
	withFleet(t, 3, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		g := f.guest(f.ticket("ci", member.Writer, 30*24*time.Hour))
		fs, theirs := must(g.FS(vfs.Options{})), must(m[0].FS(vfs.Options{}))

		// It has sent a part of a new file, has changed a little of an old one, and stands in an empty folder.
		check(f.save(m[0], "old", string(f.bytes(600_000))))
		dir := must(theirs.Make(f.Context(), theirs.Root(), "dir", vfs.Spec{Mode: vfs.TypeDir}))
		must(fs.Lookup(f.Context(), fs.Root(), "dir"))
		old := must(fs.Open(f.Context(), must(fs.Lookup(f.Context(), fs.Root(), "old")).ID, vfs.OpenFlags{Write: true}))
		check(old.Write(f.Context(), []byte("edit"), 600_000))
		spilled := write(f.T, g, "spilled", string(f.bytes(4<<20)))
		check(spilled.Write(f.Context(), []byte("more"), 4<<20))
		draft := must(fs.Volume().NewDraft())
		defer draft.Close()
		check(errors.Join(draft.Write(f.Context(), f.bytes(4<<20), 0), draft.Write(f.Context(), []byte("more"), 4<<20)))
		time.Sleep(time.Second)

		f.Partition(g.Index)
		time.Sleep(10 * time.Second)
		replaced := must(theirs.Open(f.Context(), must(theirs.Lookup(f.Context(), theirs.Root(), "old")).ID, vfs.OpenFlags{Write: true, Truncate: true}))
		check(errors.Join(replaced.Flush(f.Context()), replaced.Release(f.Context()), theirs.Rmdir(f.Context(), theirs.Root(), "dir")))
		f.sync(m...)
		if report := f.collect(m[0], 0); report.FreedBytes < 3<<20 || report.Deleted != 1 {
			t.Fatalf("the collection has freed too little: %+v", report)
		}
		f.Heal()
		time.Sleep(10 * time.Second)

		_, inDir := fs.Make(f.Context(), dir.ID, "orphan", vfs.Spec{Mode: vfs.TypeDir})
		for what, err := range map[string]error{"a new file": spilled.Flush(f.Context()), "an edit": old.Flush(f.Context()), "a collected folder": inDir} {
			if err == nil {
				t.Errorf("%s was saved", what)
			}
		}
		stillWorks := func(after string) {
			t.Helper()
			f.files[after] = after
			if err := f.save(g, after, after); err != nil {
				t.Fatalf("after %s, the folder gives %v", after, err)
			}
		}
		time.Sleep(10 * time.Second)
		stillWorks("the edit's conflict")
		put := &vfs.Put{Name: "put", Draft: draft, Admit: func(*vfs.Attr) (vfs.Change, error) { return vfs.Change{}, nil }}
		if fs.Put(f.Context(), fs.Root(), []*vfs.Put{put}); put.Err == nil {
			t.Error("a put was saved")
		}
		stillWorks("a put")
		if fs.Unlink(f.Context(), fs.Root(), "spilled") == nil {
			t.Error("a delete was saved that links what has gone")
		}
		stillWorks("a delete")
		f.reads(m[1])
		f.sound(m[0])
	})
}

func TestAVersionThatIsOnItsWayDuringACollectionIsFenced(t *testing.T) {
	withFleet(t, 3, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		g := f.guest(f.ticket("ci", member.Writer, time.Hour))
		file := write(f.T, g, "f", string(f.bytes(100_000)))
		const opPut, large = 5, 50_000
		remove := f.Intercept(func(message *sim.Message) {
			if message.From == g.Index && !message.Reply && message.Data[1] == opPut && len(message.Data) < large {
				message.Delay = 3 * time.Second
			}
		})
		closed := make(chan error)
		go func() { closed <- file.Flush(f.Context()) }()
		time.Sleep(time.Second)
		if report := f.collect(m[0], 0); report.Blocks != 1 {
			t.Errorf("the collection hasn't met the chunk: %+v", report)
		}
		remove()
		if err := <-closed; err == nil || !strings.Contains(err.Error(), "reclaimed") {
			t.Errorf("the close gave %v", err)
		}
		f.sound(m[0])

		// A collection that takes nothing of the guest's costs it only a second try.
		file = write(f.T, g, "g", string(f.bytes(100_000)))
		f.collect(m[0], time.Hour)
		check(file.Flush(f.Context()))
	})
}

func TestAGuestMayTakeHoursOverAFile(t *testing.T) {
	withFleet(t, 2, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		g, data := f.guest(f.ticket("ci", member.Writer, 24*time.Hour)), f.bytes(4<<20+1)
		file := write(f.T, g, "slow", string(data[:4<<20]))
		check(file.Write(f.Context(), data[4<<20:], 4<<20))
		time.Sleep(gc.DefaultGrace + time.Minute)
		f.collect(m[0], gc.DefaultGrace)
		check(file.Flush(f.Context()))
		f.files["slow"] = string(data)
		f.reads(m[0])
	})
}

func TestTheSeatOfAVanishedGuestIsTakenOver(t *testing.T) {
	withFleet(t, 2, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		ticket := f.ticket("ci", member.Writer, 24*time.Hour)
		save := func(g *sim.Machine, name string) {
			f.Helper()
			f.files[name] = name
			check(f.save(g, name, name))
		}
		idle, busy := f.guest(ticket), f.guest(ticket)
		save(idle, "a")
		file := write(f.T, busy, "b", "never stored")
		f.Partition(idle.Index, busy.Index)
		if file.Flush(f.Context()) == nil {
			t.Fatal("a close has succeeded with no member")
		}
		time.Sleep(61 * time.Minute)

		actors := len(f.top(m[0]).Vector)
		for _, name := range []string{"c", "d"} {
			save(f.guest(ticket), name)
		}
		if got := len(f.top(m[0]).Vector); got != actors {
			t.Errorf("the vector has grown from %d actors to %d", actors, got)
		}
		f.Heal()
		time.Sleep(30 * time.Second)
		if save(idle, "e"); len(f.top(m[0]).Vector) != actors+1 {
			t.Error("a guest writes under a seat that is another's")
		}
		if err := file.Sync(f.Context()); err == nil || !strings.Contains(err.Error(), "mount again") {
			t.Errorf("a change under a lost seat gave %v", err)
		}
		f.reads(m[0])
	})
}

func TestAnEndedTicketCutsItsGuestsOff(t *testing.T) {
	for _, how := range []string{"revoked", "expired"} {
		t.Run(how, func(t *testing.T) {
			withFleet(t, 3, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
				ticket := f.ticket("ci", member.Writer, time.Minute)
				g, other := f.guest(ticket), f.guest(f.ticket("docs", member.Reader, time.Hour))
				g.SetSkew(-time.Hour) // it is the members that decide
				f.files["before"] = string(f.bytes(20_000))
				check(f.save(g, "before", f.files["before"]))
				open, epoch := write(f.T, g, "open", "too late"), f.top(m[0]).Epoch
				if how == "revoked" {
					must(m[2].Node().Tickets().Revoke(f.Context(), "CI"))
				} else {
					time.Sleep(time.Minute + time.Second)
				}
				if open.Flush(f.Context()) == nil || f.save(g, "after", "") == nil {
					t.Error("the guest still writes")
				}
				if _, err := f.Visit(ticket, m[1]); err == nil || !strings.Contains(err.Error(), how) {
					t.Errorf("a new guest got %v", err)
				}
				time.Sleep(15 * time.Second)
				fs := must(g.FS(vfs.Options{}))
				if _, err := fs.Lookup(f.Context(), fs.Root(), "before"); err == nil {
					t.Error("the guest still reads")
				}

				f.add(m[0], 1)
				if f.top(m[0]).Epoch == epoch {
					t.Error("the keys haven't changed")
				}
				if list := m[1].Node().Tickets().List(); len(list) != 1 || list[0].Name != "docs" || list[0].Guests != 1 {
					t.Errorf("the tickets are %+v", list)
				}
				f.reads(other)
				f.reads(must(f.Join(member.Writer)))
				if err := f.save(other, "x", ""); !errors.Is(err, errs.ReadOnly) {
					t.Errorf("a reader's write gave %v", err)
				}
			})
		})
	}
}

func TestMembersTakeNoOrdersFromAGuest(t *testing.T) {
	withFleet(t, 2, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		g := f.guest(f.ticket("ci", member.Writer, time.Hour)).Node()
		_, invited := g.Tickets().Add(f.Context(), member.FromSeed(block.Secret{1}), "more", member.Reader, time.Now().Add(time.Hour))
		_, revoked := g.Tickets().Revoke(f.Context(), "ci")
		_, removed := g.Remove(f.Context(), "n1", true)
		if slices.Contains([]error{invited, revoked, removed}, nil) {
			t.Errorf("the guest invited (%v), revoked (%v) or removed (%v)", invited, revoked, removed)
		}
		_, _ = g.DHT.AdvanceWatermark(f.Context())
		if got := len(held(m[0], store.Watermarks)); got > 0 {
			t.Errorf("a member keeps %d watermarks", got)
		}
	})
}
