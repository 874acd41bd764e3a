package peers

import (
	"context"
	"errors"
	"slices"
	"time"

	"p2pfs/dht/lease"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/syncutil"
)

const (
	// PingLimit is how long a member that isn't online may take over a ping.
	PingLimit = 3 * time.Second
	// onlinePingLimit is for a peer that is online, so that it isn't found down before its leases can have run out.
	onlinePingLimit = lease.Term - SuspectAfter
)

// Probe pings a peer, which decides whether it is up. With greet, a peer that is up holds this node to be up afterwards.
func (s *Set) Probe(parent context.Context, id member.ID, greet bool) (up bool) {
	if m, _ := s.env.Roster.Lookup(id); m.Removed {
		return false
	}
	disk, limit := s.cfg.Disk, PingLimit
	start, known, own := time.Now(), disk.Of(id), disk.Current()
	s.update(id, func(p *Peer) { p.probed, p.probing = start, p.probing+1 })
	paused := syncutil.WatchPause()
	if s.Online(id) {
		limit = onlinePingLimit
	}
	ctx, cancel := context.WithTimeout(parent, limit)
	defer cancel()
	answer, err := s.send(ctx, id, pingMethod.Frame(0, &pingRequest{Greet: greet, Run: s.env.Run, Yours: known, Count: own.Count, Proof: own.Proof}))
	var report *Report
	if err == nil {
		report, err = pingMethod.Parse(answer)
	}
	guest := s.env.IsGuest(id) // its coming and going is no news
	if err == nil && !guest {
		disk.Remember(id, known, report.Mine)
		s.cfg.Heard(id, report)
		disk.Examine(report.Yours, s.Announce)
	}
	// A ping that fails while this process stands still says nothing of the peer.
	changed, busy := false, paused() || err != nil && s.Flowing(id, start)
	s.update(id, func(p *Peer) {
		if p.probing--; parent.Err() == nil {
			p.Release, _ = errors.AsType[transport.OtherRelease](err)
		}
		switch {
		case err == nil:
			changed = p.Down() || p.RoundTrip == 0 || p.Report.Refilling != report.Refilling
			if p.Down() {
				p.DownSince = time.Time{}
				p.life, p.end = context.WithCancel(s.env.Work.Context())
			}
			if p.guest = guest; !guest {
				p.Report = *report
				p.noteRoundTrip(time.Since(start))
			}
		// Any other reply meanwhile, or part of a large message, shows that the peer is only busy or has just come back.
		case parent.Err() == nil && !p.Down() && (answer != nil || !p.Heard.After(start) && !busy):
			changed, p.DownSince = true, time.Now()
			p.end()
			if !guest {
				s.Downs.Add(1)
			}
		}
		up = !p.Down()
	})
	if guest {
		return up
	}
	if err == nil {
		s.NoteRoom(id, report.Room)
	}
	if changed {
		s.env.Log.Info("member", "id", id, "online", up, "err", err)
		if up {
			s.env.Repairs.Ask()
		}
		s.env.Changed.Fire()
	}
	return up
}

func (s *Set) probeLater(id member.ID) {
	s.env.Work.Go(func(ctx context.Context) { s.Probe(ctx, id, false) })
}

// Announce has the neighbours ask for this node's report now, as it has news that they wait for.
func (s *Set) Announce() {
	ids, request := s.Neighbours(), pingMethod.Frame(0, &pingRequest{Run: s.env.Run, News: true})
	for _, id := range slices.DeleteFunc(ids[:min(len(ids), MaxGreeted)], s.Down) {
		s.env.Work.Go(func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, onlinePingLimit)
			defer cancel()
			_, _ = s.send(ctx, id, request) // one that misses it hears at its next heartbeat
		})
	}
}
