package dht

import (
	"context"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"p2pfs/internal/agree"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
	"p2pfs/internal/store"
)

const (
	maxVoters = 5
	maxVotes  = 64 // raft messages that wait for the steward; more are dropped, and raft repeats them
	// voterOff is how long a voter may be off before a member that is online takes its seat.
	voterOff = 5 * time.Minute
	// vacantFor is how long all placed members may be online with no voters among them, before one starts a new log.
	vacantFor = 20 * time.Second
)

// council is what the steward shares with the rest of the node.
type council struct {
	votes    chan vote
	voters   atomic.Pointer[[]member.ID] // as this node's log has them
	agreed   atomic.Uint64               // the number of the last table in it
	founding atomic.Uint64               // the Origin of a log that this node is to begin
	void     atomic.Bool                 // the log that is open must not be used any more
}

type vote struct {
	from member.ID
	*voteRequest
}

// seat is a member's part in agreeing on tables.
type seat uint8

const (
	seatQuorate seat = 1 << iota // it is a voter, and most voters are with it
	seatLagging                  // its log lacks the current table, or all else too
)

func (c *council) members() []member.ID {
	if voters := c.voters.Load(); voters != nil {
		return *voters
	}
	return nil
}

func (c *council) seats(id member.ID) bool { return slices.Contains(c.members(), id) }

func (d *DHT) seat() (s seat) {
	voters := d.council.members()
	if d.council.agreed.Load() < d.table.Load().Number || len(voters) == 0 {
		s |= seatLagging
	}
	if slices.Contains(voters, d.cfg.Self) && !d.refilling() && (placement.Quorum{voters}).Met(d.counts) {
		s |= seatQuorate
	}
	return s
}

// agreeable reports whether a table could be agreed now. A member that has lost
// its seat may not know it, so only the word of those who are placed is taken.
func (d *DHT) agreeable() bool {
	t := d.table.Load()
	if d.seat()&seatQuorate != 0 && (t.Current.Has(d.cfg.Self) || d.council.agreed.Load() == t.Number) {
		return true
	}
	return slices.ContainsFunc(t.Current.Slots, func(s placement.Slot) bool {
		return d.online(s.ID) && d.peer(s.ID).report.Seat&seatQuorate != 0
	})
}

func (d *DHT) serveVote(_ context.Context, from caller, request *voteRequest) (*struct{}, error) {
	select {
	case d.council.votes <- vote{from.ID, request}:
	default:
	}
	return new(struct{}), nil
}

// restart goes around raft: it adopts a table that begins a new log, in which this node is the only voter at first.
func (d *DHT) restart() error {
	t := d.table.Load().Restart(uint16(d.cfg.Run))
	d.council.founding.Store(t.Origin)
	d.cfg.Log.Warn("starting a new log of placement tables", "number", t.Number)
	return d.adopt(t.Raw())
}

// logKey is the record of the Origin that the raft log belongs to. A log without one is void.
func logKey() []byte { return store.Table.Key([]byte("log")) }

// prepareLog replaces a log that isn't origin's by an empty one, or by one that self has founded.
func prepareLog(st store.Store, self member.ID, origin uint64, found bool) error {
	want := binary.BigEndian.AppendUint64(nil, origin)
	if have, err := st.Get(logKey()); err != nil || slices.Equal(have, want) {
		return err
	}
	var b store.Batch
	if err := agree.Erase(st, &b); err != nil {
		return err
	}
	if err := st.Apply(&b); err != nil {
		return err
	}
	if found {
		if err := agree.Found(st, self); err != nil {
			return err
		}
	}
	return store.Put(st, logKey(), want)
}

// voterChange returns a member to add to the voters or to remove, or nobody.
// Only placed members vote, so a joiner that stalls can't block its own removal.
func (d *DHT) voterChange(t *placement.Table, voters []member.ID) (id member.ID, add bool) {
	spare := slices.IndexFunc(t.Current.Slots, func(s placement.Slot) bool { return !slices.Contains(voters, s.ID) && d.counts(s.ID) })
	if spare >= 0 && len(voters) < maxVoters {
		return t.Current.Slots[spare].ID, true
	}
	for i, id := range voters {
		p, rest := d.peer(id), slices.Concat(voters[:i], voters[i+1:])
		absent := spare >= 0 && p.down() && time.Since(p.downSince) >= voterOff
		if (absent || !t.Current.Has(id)) && (placement.Quorum{rest}).Met(d.counts) {
			return id, false
		}
	}
	return nobody, false
}

// fillVacancy starts a new log if every disk that had the old one has been lost.
// That is safe since all placed members are online, and agree on the table.
func (s *steward) fillVacancy(t *placement.Table) error {
	vacant := len(t.Current.Slots) > 0 && t.Current.Slots[0].ID == s.cfg.Self && s.cfg.Table == nil && !s.agreeable() &&
		!slices.ContainsFunc(t.Current.Slots, func(o placement.Slot) bool {
			return !s.counts(o.ID) || o.ID != s.cfg.Self && s.peer(o.ID).report.Table != t.Number
		})
	if !vacant {
		s.seated = time.Now()
	} else if time.Since(s.seated) >= vacantFor {
		return s.restart()
	}
	return nil
}
