package lease

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// TableConfig is what a Table is made of.
type TableConfig struct {
	Self  Client
	Store store.Store
	Work  *syncutil.Group
	// Recall asks a holder, and fails if it can't be reached.
	Recall func(context.Context, member.ID, *Recall) (*Answer, error)
	// Heard returns when a member last showed that it is alive.
	Heard func(member.ID) time.Time
	// Stamp dates a member's renewal. Vanished gets the last one of a session that runs
	// out with exclusive leases on inodes. Both are called under the table's lock.
	Stamp    func(member.ID) int64
	Vanished func(id member.ID, stamp int64)
	// MayWrite reports whether a member is a writer now. It is called under the table's lock.
	MayWrite func(member.ID) bool
	// TicketOf is member.Member's Ticket. It is called under the table's lock.
	TicketOf func(member.ID) member.ID
	// CutOff is told of each non-writer that has kept others waiting, and for how long it gets no leases.
	CutOff func(member.ID, time.Duration)
}

// Table is what one replica has granted. It is safe for concurrent use.
//
// Only the list of clients is on disk. After a restart the table grants
// nothing until each of them has given up its leases, or they have run out.
type Table struct {
	cfg     TableConfig
	storing syncutil.Locks[Client] // orders the writes of each client's record

	mu    sync.Mutex
	state *tableState
}

func sessionKey(c Client) []byte {
	return store.Sessions.Key(c.Node[:], binary.BigEndian.AppendUint64(nil, c.Run))
}

// OpenTable returns an empty table, and starts to tell its former clients so.
func OpenTable(cfg TableConfig) (*Table, error) {
	var former []Client
	err := store.Sessions.Each(cfg.Store, func(key, _ []byte) error {
		former = append(former, Client{Node: member.ID(key), Run: binary.BigEndian.Uint64(key[len(member.ID{}):])})
		return nil
	})
	t := &Table{cfg: cfg, state: newTableState(cfg.Self.Run, len(former), cfg.Stamp, cfg.MayWrite, cfg.TicketOf)}
	for _, c := range former {
		cfg.Work.Go(func(ctx context.Context) { t.recallAll(ctx, c) })
	}
	return t, err
}

// unlock ends an event: it releases the lock, and carries out the state machine's actions.
func (t *Table) unlock() {
	a := t.state.takeActions()
	for _, s := range a.vanished {
		t.cfg.Vanished(s.client.Node, s.stamp)
	}
	t.mu.Unlock()
	for _, r := range a.finished {
		close(r.done)
	}
	for _, c := range a.cutOffs {
		t.cfg.CutOff(c.member, cutOffFor[c.earlier])
	}
	for _, r := range a.recalls {
		t.cfg.Work.Go(func(ctx context.Context) { t.recall(ctx, r) })
	}
	for _, s := range a.started {
		t.cfg.Work.Go(func(ctx context.Context) { t.watch(ctx, s) })
	}
	for _, c := range a.ended {
		t.forget(c)
	}
}

// serve submits a request, and waits for at most MaxWait for it to finish.
func (t *Table) serve(ctx context.Context, event func(*request, time.Time), r *request) (*Grant, error) {
	r.done = make(chan struct{})
	t.mu.Lock()
	event(r, time.Now())
	t.unlock()
	return t.await(ctx, r, MaxWait)
}

// await returns the outcome of a request, which fails unless it finishes within limit.
func (t *Table) await(ctx context.Context, r *request, limit time.Duration) (*Grant, error) {
	select {
	case <-r.done:
	default:
		if !syncutil.Either(ctx, r.done, limit) {
			t.mu.Lock()
			t.state.giveUp(r, time.Now())
			t.unlock()
		}
	}
	if r.session == nil {
		return r.reply, r.err
	}
	return r.reply, t.persist(r.session)
}

func newClaim(from member.ID, id pkb.ID, claim Claim) *request {
	return &request{id: id, client: Client{Node: from, Run: claim.Turn.Run}, Claim: claim}
}

// Claim waits until a claim can be granted, for which it recalls what is in the
// way. Whatever is read after it returns is covered by the lease. It fails with
// errs.Busy after MaxWait. A claim of mode None gets a nil grant.
func (t *Table) Claim(ctx context.Context, from member.ID, id pkb.ID, claim Claim) (*Grant, error) {
	return t.serve(ctx, t.state.claim, newClaim(from, id, claim))
}

// Written is told of a version that has been stored. It returns once no client
// but the writer's can still cache the inode without it, or fails with
// errs.Busy after MaxWait.
func (t *Table) Written(ctx context.Context, writer Client, id pkb.ID, vector pkb.Vector) error {
	_, err := t.serve(ctx, t.state.written, &request{id: id, client: writer, written: vector})
	return err
}

// Leased reports whether a write to an inode may have to wait: see Written.
func (t *Table) Leased(writer Client, id pkb.ID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.state.inodes[id]
	return t.state.unheard > 0 || e != nil && slices.ContainsFunc(e.grants, func(g *grant) bool { return g.session.client != writer })
}

// Renew extends a client's session, if it has one. A Session of 0 in the grant says that it has none.
func (t *Table) Renew(from member.ID, r *Renewal) (*Grant, error) {
	t.mu.Lock()
	defer t.unlock()
	return &Grant{Session: t.state.renew(Client{Node: from, Run: r.Run}, r, time.Now())}, nil
}

// Writers returns the members that hold exclusive leases on inodes, each with the stamp of its last renewal.
func (t *Table) Writers() map[member.ID]int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	writers := map[member.ID]int64{}
	for c, s := range t.state.sessions {
		if s.writing > 0 {
			writers[c.Node] = max(writers[c.Node], s.stamp)
		}
	}
	return writers
}

func (t *Table) recall(ctx context.Context, r *recall) {
	a, err := t.cfg.Recall(ctx, r.grant.session.client.Node, &r.Recall)
	if err != nil {
		a = nil
	}
	t.mu.Lock()
	defer t.unlock()
	t.state.answered(r, a, time.Now())
	for i, other := range r.bundled {
		t.state.answered(other, a.also(i), time.Now())
	}
}

// watch ticks a session until it has ended.
func (t *Table) watch(ctx context.Context, s *session) {
	var resumed time.Time
	for next := RenewEvery; next > 0; {
		paused := syncutil.WatchPause()
		err := syncutil.Sleep(ctx, next)
		if paused() {
			resumed = time.Now()
		}
		if err != nil {
			return
		}
		// The client's silence counts only since this process last resumed, as it heard nobody while it stood still.
		alive := t.cfg.Heard(s.client.Node)
		if resumed.After(alive) {
			alive = resumed
		}
		t.mu.Lock()
		next = t.state.tick(s, alive, time.Now())
		t.unlock()
	}
}

// recallAll tells a client from before the restart that its leases are gone. The end of a term is as good as an answer.
func (t *Table) recallAll(ctx context.Context, c Client) {
	term, cancel := context.WithTimeout(ctx, Term)
	defer cancel()
	verdict := Later
	askWhile := func(unfinished ...Verdict) (running bool) {
		for slices.Contains(unfinished, verdict) && term.Err() == nil {
			if a, err := t.cfg.Recall(term, c.Node, &Recall{Run: c.Run, All: true, Session: t.cfg.Self.Run << tokenBits}); err == nil {
				verdict = a.Verdict
			}
			if slices.Contains(unfinished, verdict) {
				_ = syncutil.Sleep(term, recallPoll/2) // the loop's condition sees the error
			}
		}
		return ctx.Err() == nil
	}
	if askWhile(Later) {
		t.mu.Lock()
		t.state.formerClientHeard(time.Now())
		t.unlock()
	}
	if askWhile(Later, Current) {
		t.mu.Lock()
		t.state.formerClientGone(c, time.Now())
		t.unlock()
	}
}

// persist makes sure that a restart finds a session's client, before it learns of a grant.
func (t *Table) persist(s *session) error {
	if s.client == t.cfg.Self || s.durable.Load() {
		return nil
	}
	unlock, _ := t.storing.Lock(context.Background(), s.client) // only a context makes it fail
	var b store.Batch
	b.Set(sessionKey(s.client), nil)
	err := t.cfg.Store.Apply(&b)
	if unlock(); err == nil {
		err = t.cfg.Store.Sync()
	}
	if err == nil {
		s.durable.Store(true)
	}
	return err
}

// forget takes a client off the disk, unless it has a new session. If that fails, the next start only asks it in vain.
func (t *Table) forget(c Client) {
	unlock, _ := t.storing.Lock(context.Background(), c) // only a context makes it fail
	defer unlock()
	t.mu.Lock()
	back := t.state.sessions[c] != nil
	t.mu.Unlock()
	if !back {
		var b store.Batch
		b.Delete(sessionKey(c))
		_ = t.cfg.Store.Apply(&b)
	}
}
