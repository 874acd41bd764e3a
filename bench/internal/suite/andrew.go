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
