//go:build linux

package suite

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"p2pfs/bench/internal/report"
	"p2pfs/bench/internal/target"
	"p2pfs/bench/internal/work"
)

// Workloads lists the workloads.
var Workloads = []Workload{
	andrew(1), {Name: "tree", run: tree}, {Name: "small", run: small}, {Name: "big", run: big},
	{Name: "random", run: random}, {Name: "handoff", run: handoff}, {Name: "mixed", run: mixed},
	{Name: "sqlite", run: sqlite}, {Name: "git", run: git}, {Name: "rsync", run: rsync}, {Name: "scatter", run: scatter},
	andrew(2), andrew(4), andrew(8),
	scale("flat", "few"), scale("flat", "many"), scale("spread", "few"), scale("spread", "many"),
}

const handoffSize = 16 << 10

func small(s *session) {
	r := work.Request{Op: work.MakeFiles, Count: s.smallFiles, PerDir: perDir}
	made := s.change("small files", share{r.Count, s.whole.smallFiles, "files"}, r)
	r.Op = work.ReadFiles
	s.read("small read", share{r.Count, s.whole.smallFiles, "files"}, r)
	s.verify(s.other(1, 0), "", made.Digest)
}

func scale(layout, count string) Workload {
	return Workload{Name: "scale-" + layout + "-" + count, unscaled: true, run: func(s *session) {
		r := work.Request{Op: work.MakeFiles, Count: s.plan.Size.few, PerDir: perDir}
		if count == "many" {
			r.Count = s.plan.Size.many
		}
		if layout == "flat" {
			r.PerDir = r.Count
		}
		made := s.change(fmt.Sprintf("%s files, %s", count, layout), share{r.Count, r.Count, "files"}, r)
		s.verify(s.other(1, 0), "", made.Digest)
	}}
}

// big touches room for four copies before writing, and two before reading: the most that any target makes.
func big(s *session) {
	h, size := share{s.bigKiB, s.whole.bigKiB, "KiB"}, s.bigKiB<<10
	written := s.change("big write", h, work.Request{Op: work.Write, Bytes: size, Fsync: true, Touch: 4 * size})
	s.time("big read cold", h, s.other(1, 0), work.Request{Op: work.Read, Want: written.Digest, Touch: 2 * size})
	s.verified = true // by Read
	if s.wants("big read warm") {
		s.time("big read warm", h, s.other(1, 0), work.Request{Op: work.Read, Want: written.Digest})
	}
}

func random(s *session) {
	h := share{s.randomPages, s.whole.randomPages, "pages"}
	r := work.Request{Op: work.Write, Bytes: s.randomKiB << 10, Count: s.randomPages, Fsync: true}
	s.prepare(0, r)
	r.Op = work.WriteRandom
	written := s.change("random write", h, r)
	r.Op = work.ReadRandom
	s.read("random read", h, r)
	s.verify(s.other(1, 0), "", written.Digest)
}

// scatter changes four fifths of a file's pages in no order, and only closes it.
func scatter(s *session) {
	const pageKiB = 4
	r := work.Request{Op: work.Write, Bytes: s.scatteredKiB / 4 * 5 << 10, Count: s.scatteredKiB / pageKiB, Fsync: true}
	s.prepare(0, r)
	r.Op, r.Fsync, r.Touch = work.WriteRandom, false, 4*r.Bytes
	s.verify(s.other(1, 0), "", s.change("scattered write", share{s.scatteredKiB, s.whole.scatteredKiB, "KiB"}, r).Digest)
}

// handoff has one client rewrite a file and another read it, with no sync between.
func handoff(s *session) {
	reader, seconds := s.other(1, 0), 0.0
	s.client(reader)
	for round := range s.handoffs {
		r := work.Request{Op: work.Write, Bytes: handoffSize, Seed: uint64(round)}
		if round == 0 {
			r.Touch = s.plan.Size.touch
		}
		written := s.do(0, r)
		seconds += written.Seconds + s.do(reader, work.Request{Op: work.Read, Want: written.Digest}).Seconds
	}
	s.verified = true // by Read
	h := share{s.handoffs, s.whole.handoffs, "rounds"}
	s.note("handoff", h, seconds, h.scale(seconds))
}

func tree(s *session) {
	t, h := s.tree(work.LargeTree)
	list := command("tree", "ls", "-lR")
	// Naming the repository spares it git's check of its owner.
	status := command("tree", "git", "--git-dir=.git", "status", "--porcelain")
	listed := func(got work.Reply) { s.wantListing(got, t) }
	clean := func(got work.Reply) { s.wantLines("git status", got, 0, 0) }

	s.change("untar", h, command("", "tar", "--no-same-owner", "-xf", t.Tar))
	s.warm("ls -lR warm", h, list, listed)
	if s.wants("ls -lR cold") {
		listed(s.time("ls -lR cold", h, s.other(1, 0), list))
	}
	if s.wants("git status warm") || s.wants("git status later") || s.wants("git status cold") {
		s.prepare(0, command("", "tar", "--no-same-owner", "-xf", t.GitTar))
		s.prepare(0, status) // reads every file, and writes the index
		s.warm("git status warm", h, status, clean)
	}
	if s.wants("git status later") && !s.turn.slow() {
		if s.in.Remote {
			time.Sleep(s.plan.Size.pause)
		}
		clean(s.time("git status later", h, 0, status))
	}
	if s.wants("git status cold") {
		// Inode numbers may differ between clients, which would make git read every file.
		status.Args = append([]string{"git", "-c", "core.checkStat=minimal", "--no-optional-locks"}, status.Args[1:]...)
		clean(s.time("git status cold", h, s.other(2, 0), status))
	}
	s.verify(s.other(1, 0), "tree", t.Digest)
	if s.wants("rm -r") {
		s.prepare(0, command("", "rm", "-rf", "tree/.git"))
		s.change("rm -r", h, command("", "rm", "-r", "tree"))
		s.verify(s.other(1, 0), "", work.Digest{})
	}
}

// andrew has each client run the benchmark in a directory of its own, all at once. The slowest counts.
func andrew(clients int) Workload {
	name := "andrew"
	if clients > 1 {
		name = fmt.Sprint("andrew-", clients)
	}
	dir := func(n int) string { return fmt.Sprint("client", n) }
	return Workload{Name: name, run: func(s *session) {
		var all []*target.Client
		for n := range clients {
			s.prepare(n, work.Request{Op: work.Mkdir})
			all = append(all, s.client(n))
		}
		if s.err != nil {
			return
		}
		replies, synced := make([]work.Reply, clients), make([]float64, clients)
		var group errgroup.Group
		for n, c := range all {
			group.Go(func() (err error) {
				r := work.Request{Op: work.Andrew, Dir: dir(n), Seed: uint64(n), Count: s.units, Touch: s.plan.Size.touch / clients}
				if replies[n], err = c.Do(s.ctx, s.complete(r)); err == nil && c.Sync != nil {
					err = c.Sync(s.ctx)
					synced[n] = replies[n].Seconds + time.Since(replies[n].End).Seconds()
				}
				return err
			})
		}
		if s.err = group.Wait(); s.err != nil {
			return
		}
		slowest := slices.MaxFunc(replies, func(a, b work.Reply) int { return cmp.Compare(a.Seconds, b.Seconds) })
		s.noteAndrew(slowest, slices.Max(synced), clients == 1)
		for n := range clients {
			built := s.do(n, work.Request{Op: work.Sum, Dir: dir(n)})
			s.verify(s.other((n+1)%max(clients, 2), n), dir(n), built.Digest)
		}
	}}
}

// noteAndrew scales up compiling alone: the other phases are always done whole.
func (s *session) noteAndrew(reply work.Reply, synced float64, withPhases bool) {
	h, compile := share{s.units, s.whole.units, "C files compiled"}, slices.Index(work.AndrewPhases[:], "compile")
	skipped := h.scale(reply.Phases[compile]) - reply.Phases[compile]
	s.note(s.workload, h, reply.Seconds, reply.Seconds+skipped)
	if synced > 0 {
		s.note(s.workload+report.Synced, h, synced, synced+skipped)
	}
	if !withPhases || s.turn.goalsOnly {
		return
	}
	for i, phase := range work.AndrewPhases {
		part := share{1, 1, "phases"}
		if i == compile {
			part = h
		}
		s.note(s.workload+": "+phase, part, reply.Phases[i], part.scale(reply.Phases[i]))
	}
}
