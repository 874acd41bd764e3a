package dht

import (
	"context"
	"errors"
	"slices"
	"time"

	"p2pfs/internal/agree"
	"p2pfs/internal/await"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
)

const (
	maxVoters = 5
	maxVotes  = 64 // raft messages that wait for the steward; more are dropped, and raft repeats them

	idleStep   = 2 * time.Second
	busyStep   = 100 * time.Millisecond
	leaderLost = 2*idleStep + time.Second

	// A member that copies is given up when it has been off, or has stored
	// nothing, for so long. After the latter it has to wait for another try.
	copierOff   = 10 * time.Second
	copierStuck = 10 * time.Minute
)

type vote struct {
	from member.ID
	data []byte
}

func (d *DHT) serveVote(_ context.Context, from caller, data *[]byte) (*struct{}, error) {
	select {
	case d.votes <- vote{from.ID, *data}:
	default:
	}
	return new(struct{}), nil
}

// steward is this node's part in agreeing on tables. One goroutine owns it.
type steward struct {
	*DHT
	log      *agree.Log
	agreed   uint64    // the number of the last table in the log
	quiet    time.Time // no campaign until then
	beat     time.Time // the leader's last heartbeat
	progress map[member.ID]progress
}

// progress is when a member that copies last got further.
type progress struct {
	stored int64
	copied uint64
	since  time.Time
}

func (d *DHT) steward(ctx context.Context) {
	for ctx.Err() == nil {
		s := &steward{DHT: d, agreed: 1, progress: map[member.ID]progress{}}
		if err := s.run(ctx); ctx.Err() == nil {
			d.cfg.Log.Error("agreeing on placement", "err", err)
			_ = await.Sleep(ctx, idleStep) // the loop's condition sees the error
		}
	}
}

func (s *steward) run(ctx context.Context) (err error) {
	if s.log, err = agree.Open(s.cfg.Store, s.cfg.Self); err != nil {
		return err
	}
	step := time.NewTimer(0)
	defer step.Stop()
	for {
		roster, changed := s.cfg.Roster.Changed(), s.changed.Next()
		if err := s.advance(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case v := <-s.votes:
			if err := s.log.Step(v.from, v.data); errors.Is(err, agree.ErrBroken) {
				return err
			}
			s.hush(leaderLost)
			continue
		case <-roster:
		case <-changed:
		case <-step.C:
		}
		if s.act() {
			step.Reset(busyStep)
		} else {
			step.Reset(idleStep)
		}
	}
}

// hush puts off campaigning, for longer on each later voter so that they don't split the vote.
func (s *steward) hush(d time.Duration) {
	rank := slices.Index(s.log.Voters(), s.cfg.Self)
	s.quiet = time.Now().Add(d + time.Duration(rank)*700*time.Millisecond)
}

// advance sends what raft has to say, and adopts what it has agreed.
func (s *steward) advance() error {
	messages, agreed, err := s.log.Ready()
	if err != nil {
		return err
	}
	for _, raw := range agreed {
		// Two leaders may both have planned the successor of one table. The first in the log holds.
		if t, err := placement.Parse(raw); err == nil && t.Number == s.agreed+1 {
			s.agreed++
			if err := s.adopt(raw); err != nil {
				return err
			}
		}
	}
	members := s.cfg.Roster.Members() // not just the voters: a new one replies before its log names anyone
	for _, m := range messages {
		if i := slices.IndexFunc(members, func(o member.Member) bool { return agree.ShortID(o.ID) == m.To }); i >= 0 {
			s.work.Go(func(ctx context.Context) {
				ctx, cancel := context.WithTimeout(ctx, callLimit)
				defer cancel()
				_, _ = voteMethod.call(ctx, s.DHT, members[i].ID, s.table.Load(), &m.Data) // raft repeats what is lost
			})
		}
	}
	return nil
}

// act takes the next step, if one is due, and reports whether a change is under way.
func (s *steward) act() (busy bool) {
	voters, t := s.log.Voters(), s.table.Load()
	if !slices.Contains(voters, s.cfg.Self) {
		return false
	}
	next := t.Plan(s.facts(t))
	voter, add := s.voterChange(t, voters)
	wanted := next != nil || voter != nobody
	busy = (wanted || t.Next != nil) && placement.Quorum{voters}.Met(s.online)
	leads, idle := s.log.Leading()
	if leads && (time.Since(s.beat) >= idleStep/2 || busy && !idle) {
		s.log.Tick()
		s.beat = time.Now()
	}
	var err error
	switch {
	case !busy:
	case !leads && time.Now().After(s.quiet):
		err = s.log.Campaign()
		s.hush(idleStep)
	case !leads || !idle:
	case voter != nobody:
		err = s.log.ProposeVoter(voter, add)
	case next != nil:
		err = s.log.Propose(next.Raw())
	default:
		for _, id := range t.Copiers() {
			if id != s.cfg.Self {
				s.visitLater(id)
			}
		}
	}
	if err != nil {
		s.cfg.Log.Debug("agreeing on placement", "err", err)
	}
	return busy
}

// voterChange returns a member to add to the voters or to remove, or nobody.
// Only placed members vote, so a joiner that stalls can't block its own removal.
func (s *steward) voterChange(t *placement.Table, voters []member.ID) (id member.ID, add bool) {
	for _, slot := range t.Current.Slots {
		if len(voters) < maxVoters && !slices.Contains(voters, slot.ID) && s.online(slot.ID) {
			return slot.ID, true
		}
	}
	for i, id := range voters {
		rest := slices.Concat(voters[:i], voters[i+1:])
		if !t.Current.Has(id) && (placement.Quorum{rest}).Met(s.online) {
			return id, false
		}
	}
	return nobody, false
}

func (s *steward) facts(t *placement.Table) placement.Facts {
	report := func(id member.ID) pingReply {
		if id == s.cfg.Self {
			return *s.report()
		}
		return s.peer(id).report
	}
	stuckFor := func(id member.ID) time.Duration {
		if p, ok := s.progress[id]; ok {
			return time.Since(p.since)
		}
		return 0
	}
	copiers := t.Copiers()
	for id := range s.progress {
		// The record of one that was given up stays for as long again, to keep it out.
		if stuck := stuckFor(id); !slices.Contains(copiers, id) && (stuck < copierStuck || stuck > 2*copierStuck) {
			delete(s.progress, id)
		}
	}
	for _, id := range copiers {
		now := report(id)
		if p, ok := s.progress[id]; !ok || p.stored != now.Stored || p.copied != now.Copied {
			s.progress[id] = progress{now.Stored, now.Copied, time.Now()}
		}
	}
	return placement.Facts{
		K: s.cfg.Roster.Settings().Replicas, Members: s.cfg.Roster.Members(),
		Usable: func(id member.ID) bool { return s.online(id) && stuckFor(id) < copierStuck },
		Stalled: func(id member.ID) bool {
			p := s.peer(id)
			return p.down() && time.Since(p.downSince) >= copierOff || stuckFor(id) >= copierStuck
		},
		Copied: func(id member.ID) uint64 { return report(id).Copied },
	}
}
