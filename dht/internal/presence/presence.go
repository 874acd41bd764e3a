// Package presence keeps track of when each member was last in sync, and of who may have changes that it hasn't sent.
//
// A replica says the latter of a member whose session runs out while it holds write leases, and a member
// says it of itself. Only that member takes it back. Pings carry a digest of the notes, and two nodes
// that differ trade them. It imports local, rpc, peers and reconfig.
package presence

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/reconfig"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
)

const (
	// saveTimesEvery is the most that a crash costs the times at which members were in sync.
	saveTimesEvery = time.Minute
	// pushLimit is how long a node waits for the others to take its notes.
	pushLimit = 2 * time.Second
	// maxAhead is how far a note's stamp may lie beyond this node's clock. Its member must be able to outdo it.
	maxAhead = 100 * 365 * 24 * time.Hour
)

var notesMethod = rpc.Method[[]note, []note]{Op: rpc.OpNotes}

// Backlog is a node's changes that wait to be sent. Its fields are dht.Hooks'.
type Backlog struct {
	LastChange func() uint64
	Overdue    func(upTo uint64) bool
}

// Config is what a Tracker is made of.
type Config struct {
	peers.Base
	// Copying reports whether this node knows of blocks that it lacks.
	Copying func() bool
	// Writers returns the members that hold write leases here, with the stamps of their sessions.
	Writers func() map[member.ID]int64
	// Backlog returns a zero one on a storage-only member, and until the node serves.
	// The node then takes back nothing that is said of it.
	Backlog func() Backlog
	// Silent keeps the notes on this node, as in a routed volume.
	Silent bool
}

// Tracker is safe for concurrent use.
type Tracker struct {
	cfg   Config
	notes notes

	mu sync.Mutex
	// upTo is the backlog's last change when this node's own note got the stamp upToStamp.
	upTo      uint64
	upToStamp int64
}

// Open loads the notes.
func Open(cfg Config) (*Tracker, error) {
	p := &Tracker{cfg: cfg}
	return p, p.notes.load(cfg.Env.Store)
}

// Absence is what is known of a member beyond its last reply.
type Absence struct {
	// Unsent is set if it may have changes that no other member has.
	Unsent bool
	// Replaced is set if it is offline, and its share has gone to other members.
	Replaced bool
	// InSync is when it last had nothing to copy, and Heard when it was last known to run. Each is zero if it isn't known.
	InSync, Heard time.Time
}

// Absence returns that of a member, which last answered a ping at heard, in seconds since 1970.
// unplaced is set if it offers room, but is offline and has no share.
func (p *Tracker) Absence(id member.ID, unplaced bool, heard int64) Absence {
	n := p.notes.get(id).Note
	inSync := min(n.InSync, p.cfg.Env.Now().Unix())
	return Absence{Unsent: n.Unsent, Replaced: n.Placed && unplaced, InSync: unixTime(inSync), Heard: unixTime(max(inSync, heard))}
}

// Digest returns the digest of the notes, for this node's report.
func (p *Tracker) Digest() uint64 { return p.notes.digest() }

// Lagging reports whether this node may lack blocks that members online have.
func (p *Tracker) Lagging() bool { return p.cfg.Env.Repairs.Behind.Load() || p.cfg.Copying() }

// Hear takes a peer's reply to a ping.
func (p *Tracker) Hear(id member.ID, report *peers.Report) {
	p.notes.update(id, func(s *storedNote) {
		if !report.Lagging && !s.Note.Unsent {
			s.Note.InSync = p.cfg.Env.Now().Unix()
		}
	})
}

// Stamp dates a member's renewal of its leases: it is later than the member's note.
func (p *Tracker) Stamp(id member.ID) int64 { return p.notes.get(id).Note.nextStamp(p.cfg.Env.Now()) }

// Vanished notes that a member's write leases have run out, so it may have unsent changes.
// The stamp is that of the last renewal, so whatever the member has said since prevails.
func (p *Tracker) Vanished(id member.ID, stamp int64) {
	if id != p.cfg.Env.Self && p.isMember(id) && !p.cfg.Env.Paused.Load() && p.notes.update(id, func(s *storedNote) { s.Note.merge(note{Stamp: stamp, Unsent: true}) }) {
		p.publishLater()
	}
}

// isMember is false for a guest, also one that has been forgotten. It has no note, as it has no changes that it could send later.
func (p *Tracker) isMember(id member.ID) bool {
	m, known := p.cfg.Env.Roster.Lookup(id)
	return known && !m.Guest()
}

// Run keeps this node's own observations in the notes, and the notes on the disk, until ctx ends.
func (p *Tracker) Run(ctx context.Context) {
	var table *placement.Table
	var writers map[member.ID]int64
	saved, downs := time.Now(), p.cfg.Peers.Downs.Load()
	for syncutil.Sleep(ctx, reconfig.WatchEvery) == nil {
		if t := p.cfg.View.Table(); t != table {
			table = t
			for _, slot := range t.Current.Slots {
				p.notes.update(slot.ID, func(s *storedNote) { s.Note.Placed = true })
			}
		}
		writers = p.noteWriters(writers)
		if p.noteSelf(); p.review() {
			p.publishLater()
		}
		all := time.Since(saved) >= saveTimesEvery || p.cfg.Peers.Downs.Load() != downs
		if all {
			saved, downs = time.Now(), p.cfg.Peers.Downs.Load()
		}
		p.save(all)
	}
}

// noteWriters notes who holds write leases here now in place of who did before, and returns them.
func (p *Tracker) noteWriters(before map[member.ID]int64) map[member.ID]int64 {
	now := p.cfg.Writers()
	maps.DeleteFunc(now, func(id member.ID, _ int64) bool { return id == p.cfg.Env.Self || !p.isMember(id) })
	for _, ids := range []map[member.ID]int64{before, now} {
		for id := range ids {
			p.notes.update(id, func(s *storedNote) { s.Writing = now[id] })
		}
	}
	return now
}

func (p *Tracker) noteSelf() {
	copying := p.cfg.Copying()
	inSync := !p.Lagging() && !p.cfg.Env.Paused.Load() && reconfig.MostPlaced(p.cfg.View.Table(), p.cfg.Peers.Counts)
	p.notes.update(p.cfg.Env.Self, func(s *storedNote) {
		if s.Self, s.Behind = true, s.Behind || copying; inSync {
			s.Note.InSync, s.Behind = p.cfg.Env.Now().Unix(), false
		}
	})
}

// review makes this node's own note say whether it has overdue changes, and reports whether that is news.
func (p *Tracker) review() (news bool) {
	backlog := p.cfg.Backlog()
	if backlog.Overdue == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	own := p.notes.get(p.cfg.Env.Self).Note
	if !own.Unsent {
		p.upTo = 0
	} else if own.Stamp != p.upToStamp {
		p.upTo, p.upToStamp = backlog.LastChange(), own.Stamp
	}
	unsent := backlog.Overdue(p.upTo)
	return unsent != own.Unsent && p.declare(own, unsent)
}

// declare changes this node's own note, unless a later one than seen has arrived.
func (p *Tracker) declare(seen note, unsent bool) (news bool) {
	return p.notes.update(p.cfg.Env.Self, func(s *storedNote) {
		if s.Note.Stamp == seen.Stamp {
			s.Note.Stamp, s.Note.Unsent = s.Note.nextStamp(p.cfg.Env.Now()), unsent
		}
	})
}

// Announce tells the members that are online whether this node has overdue changes, if that is news.
func (p *Tracker) Announce(ctx context.Context) {
	if !p.cfg.Silent && p.review() {
		p.publish(ctx)
	}
}

// SignOff tells the members that are online whether this node has any unsent changes, before it stops or pauses.
func (p *Tracker) SignOff(ctx context.Context) {
	defer p.save(true)
	if p.cfg.Silent {
		return
	}
	p.noteSelf()
	if backlog := p.cfg.Backlog(); backlog.Overdue != nil {
		p.mu.Lock()
		p.declare(p.notes.get(p.cfg.Env.Self).Note, backlog.Overdue(math.MaxUint64))
		p.mu.Unlock()
	}
	p.noteWriters(nil)
	// A writer that answers hasn't vanished, and other replicas will see if it does.
	for id := range p.publish(ctx) {
		p.notes.update(id, func(s *storedNote) { s.Writing = 0 })
	}
}

func (p *Tracker) save(all bool) {
	if all {
		for _, m := range p.cfg.Env.Roster.Former() {
			p.notes.remove(m.ID)
		}
	}
	if err := p.notes.save(p.cfg.Env.Store, all); err != nil {
		p.cfg.Env.Log.Debug("can't save the notes on members", "err", err)
	}
}

func (p *Tracker) publishLater() { p.cfg.Env.Work.Go(func(ctx context.Context) { p.publish(ctx) }) }

// publish trades notes with the members that are online, and returns those that answered. Pings spread them to the rest.
func (p *Tracker) publish(ctx context.Context) (answered map[member.ID]struct{}) {
	ctx, cancel := context.WithTimeout(ctx, pushLimit)
	defer cancel()
	p.save(false)
	ids := p.cfg.Peers.OnlineNeighbours(peers.MaxGreeted)
	return rpc.AskAll(p.cfg.Env.Work, ids, func(id member.ID) (struct{}, error) { return struct{}{}, p.trade(ctx, id) }).Replies(ctx)
}

// Visited follows a heartbeat, and trades notes with a peer whose digest differs.
// One that has just been reached may also know more of those who are offline.
func (p *Tracker) Visited(ctx context.Context, id member.ID, digest uint64, reached bool) {
	offline := func(id member.ID) bool { return !p.cfg.Peers.Online(id) }
	if p.cfg.Silent || digest == p.Digest() && (!reached || !slices.ContainsFunc(p.cfg.Peers.Neighbours(), offline)) {
		return
	}
	if err := p.trade(ctx, id); err != nil {
		p.cfg.Env.Log.Debug("trade notes", "peer", id, "err", err)
	}
}

func (p *Tracker) trade(ctx context.Context, with member.ID) error {
	theirs, err := notesMethod.Call(ctx, p.cfg.Net, with, p.outgoing())
	if err == nil {
		p.merge(*theirs)
	}
	return err
}

// Routes returns the handler that trades notes.
func (p *Tracker) Routes() []rpc.Route { return []rpc.Route{notesMethod.Route(p.serveNotes)} }

func (p *Tracker) serveNotes(_ context.Context, _ rpc.Caller, theirs *[]note) (*[]note, error) {
	p.merge(*theirs)
	return p.outgoing(), nil
}

// outgoing leaves out what a peer can see for itself.
func (p *Tracker) outgoing() *[]note {
	out := []note{}
	for _, s := range p.notes.all() {
		if s.Note.Stamp != 0 || s.Self || !p.cfg.Peers.Online(s.Note.ID) {
			out = append(out, s.Note)
		}
	}
	return &out
}

func (p *Tracker) merge(theirs []note) {
	for _, n := range theirs {
		if m, known := p.cfg.Env.Roster.Lookup(n.ID); !known || m.Removed || m.Guest() || n.Stamp > p.cfg.Env.Now().Add(maxAhead).UnixNano() {
			continue
		}
		if n.ID == p.cfg.Env.Self {
			n.InSync = 0 // this node knows better
		}
		p.notes.update(n.ID, func(s *storedNote) { s.Note.merge(n) })
	}
	if p.review() {
		p.publishLater()
	}
	p.save(false)
}
