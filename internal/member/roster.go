package member

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Roster is the signed records that a node knows of its volume. Records may
// arrive in any order and any number of times. It is safe for concurrent use.
type Roster struct {
	store    store.Store
	changed  syncutil.Event
	visitors visitors
	clock    func() time.Time // guarded by mu

	// mu is held until new records are in the store's log, though not until they are synced.
	// So whatever is written because of a record comes after it, and no crash keeps only that.
	mu sync.RWMutex
	state
	unsaved  store.Batch          // records that were taken, and that the store hasn't accepted yet
	profiles map[ID]*rate.Limiter // see tooSoon
}

// OpenRoster loads the volume's records from st, which may have none yet.
func OpenRoster(st store.Store, volume ID) (*Roster, error) {
	r := &Roster{store: st, clock: time.Now, profiles: map[ID]*rate.Limiter{}, state: state{
		volume: volume, records: map[slot]*record{}, byKind: map[kind]map[slot]*record{}, members: map[ID]Member{}, keys: map[ID]Box{},
	}}
	r.visitors.byID = map[ID]visitor{}
	var stored [][]byte
	err := store.Roster.Each(st, func(_, value []byte) error {
		stored = append(stored, bytes.Clone(value))
		return nil
	})
	if err != nil {
		return nil, err
	}
	sightings, err := st.Get(store.Sightings.Key())
	if err != nil {
		return nil, err
	}
	r.sightings = decodeSightings(sightings)
	parsed, refused := parseAll(volume, stored)
	err = r.admit(parsed, false, &store.Batch{})
	if len(r.sightings) == 0 { // before any peer can send other settings
		r.observe(r.clock().UnixNano(), &r.unsaved)
	}
	return r, cmp.Or(refused, err)
}

// SetClock gives the roster the node's clock, by which it counts the notice of orders. Until then it uses the system's.
func (r *Roster) SetClock(now func() time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clock = now
}

// Import takes every record whose signer has the right to make it, and makes
// them durable, along with any that the store turned down before. If some are
// refused, it returns the first reason.
func (r *Roster) Import(records [][]byte) error { return r.merge(records, false) }

// ImportUntrusted is Import for the records of a peer that has yet to prove itself. It takes nothing that a removal has made void.
func (r *Roster) ImportUntrusted(records [][]byte) error { return r.merge(records, true) }

func (r *Roster) merge(records [][]byte, untrusted bool) error {
	parsed, malformed := parseAll(r.volume, records) // without the lock, as a peer may send seconds' worth of signatures
	r.mu.Lock()
	parsed = slices.DeleteFunc(parsed, r.tooSoon)
	before := r.digest
	r.now = max(r.clock().UnixNano(), 1)
	var refused error
	var noted bool
	for range maxPasses {
		refused = r.admit(parsed, untrusted, &r.unsaved)
		version := r.keysVersion.Load()
		noted = r.observe(r.now, &r.unsaved) || noted
		if r.keysVersion.Load() == version { // else a recovery key has come due, so other records may count now
			break
		}
	}
	refused = cmp.Or(malformed, refused)
	if r.unsaved.Empty() {
		r.mu.Unlock()
		return refused
	}
	b := r.unsaved
	err := r.store.Apply(&b)
	if err == nil {
		r.unsaved = store.Batch{}
	}
	if r.digest != before || noted {
		r.changed.Fire()
	}
	r.mu.Unlock()
	if err == nil {
		err = r.store.Sync()
	}
	return cmp.Or(err, refused)
}

// Volume returns the volume's ID.
func (r *Roster) Volume() ID { return r.volume }

// Settings returns the volume's settings, with the retention that is in force here. Replicas is 0 until they are known.
func (r *Roster) Settings() Settings {
	r.mu.RLock()
	defer r.mu.RUnlock()
	s := r.settings
	s.Retention = r.retention(r.clock().UnixNano())
	return s
}

func (r *Roster) record(kind kind, subject ID) *record {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.records[slot{kind: kind, subject: subject}]
}

// Lookup returns a member, one that has been removed, a guest ticket, or a guest that has been admitted here.
func (r *Roster) Lookup(id ID) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	m, ok := r.members[id]
	if !ok {
		if ticket, guest := r.visitors.ticketOf(id); guest {
			m, ok = r.members[ticket]
			m.ID = id
		}
	}
	return m, ok
}

// MayConnect reports whether id is a member or a guest now: known, not removed, and not expired.
func (r *Roster) MayConnect(id ID) bool {
	m, known := r.Lookup(id)
	return known && m.Ticket != id && !m.Expired(time.Now())
}

// Members returns every member that hasn't been removed, sorted by ID, and no guest. The caller must not change the result.
func (r *Roster) Members() []Member {
	members, _, _ := r.lists()
	return members
}

// Former returns the members that were removed or have left, and the revoked guest tickets, sorted by ID.
// The caller must not change the result.
func (r *Roster) Former() []Member {
	_, former, _ := r.lists()
	return former
}

func (r *Roster) lists() (members, former, tickets []Member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sorted == nil {
		all := slices.SortedFunc(maps.Values(r.members), func(a, b Member) int { return a.ID.Compare(b.ID) })
		r.former = slices.Clip(slices.DeleteFunc(slices.Clone(all), func(m Member) bool { return !m.Removed }))
		r.tickets = slices.Clip(slices.DeleteFunc(slices.Clone(all), func(m Member) bool { return m.Removed || !m.Guest() }))
		r.sorted = slices.Clip(slices.DeleteFunc(all, func(m Member) bool { return m.Removed || m.Guest() }))
	}
	return r.sorted, r.former, r.tickets
}

// Digest is equal on two rosters exactly when their records are.
func (r *Roster) Digest() [32]byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.digest
}

// Changed returns a channel that is closed at the next change.
func (r *Roster) Changed() <-chan struct{} { return r.changed.Next() }

// Export returns every record.
func (r *Roster) Export() [][]byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	out := make([][]byte, 0, len(r.records))
	for _, rec := range r.records {
		out = append(out, rec.raw)
	}
	slices.SortFunc(out, bytes.Compare)
	return out
}

// Chain returns the records that prove to any other member that id belongs:
// its profile, its certificate and promotions, and those of their signers up to the root key. A guest's is its ticket's.
func (r *Roster) Chain(id ID) [][]byte {
	if m, _ := r.Lookup(id); m.Guest() {
		id = m.Ticket
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	var out [][]byte
	if rec := r.records[slot{kind: kindProfile, subject: id}]; rec != nil {
		out = append(out, rec.raw)
	}
	grants := r.ofKind(kindRole, kindKey)
	for ids := []ID{id}; len(ids) > 0; ids = ids[1:] {
		proofs := slices.DeleteFunc(slices.Clone(grants), func(rec *record) bool { return rec.Subject != ids[0] || rec.takesAway() })
		if rec := r.records[slot{kind: kindCert, subject: ids[0]}]; rec != nil {
			proofs = append(proofs, rec)
		}
		for _, rec := range proofs {
			if slices.ContainsFunc(out, func(raw []byte) bool { return bytes.Equal(raw, rec.raw) }) || rec.Kind == kindRole && !r.granted[rec] && !r.members[id].Removed {
				continue
			}
			if out, ids = append(out, rec.raw), append(ids, rec.Signer); rec.Kind == kindKey {
				ids = append(ids, rec.key.Replaces)
			}
		}
	}
	return out
}

func (r *Roster) checkAdmin(who Identity, action string) error {
	switch m, known := r.Lookup(who.ID()); {
	case !known:
		return r.CheckRecoveryKey(who.ID())
	case m.Removed:
		return errs.New(errs.Denied, "this machine is no longer a member, so it can't %s", action)
	case m.Role != Admin:
		return errs.New(errs.Denied, "only an admin can %s, and this node's role is %s: do that on an admin's machine", action, m.Role)
	}
	return nil
}

// Each new profile makes all members sync their disks and trade rosters. So a node takes those of a member
// that may not write at this rate. It gets one that it has passed over in a later trade.
const (
	profileEvery = 10 * time.Second
	profileBurst = 16
)

// tooSoon reports whether rec is a profile, or a word on the recovery key, that would pass that rate. It needs the lock.
func (r *Roster) tooSoon(rec *record) bool {
	old := r.records[rec.slot()]
	if rec.Kind != kindProfile && rec.Kind != kindHolder || old == nil || rec.Signer != rec.Subject || r.members[rec.Subject].Role >= Writer ||
		rec.Seq < old.Seq || rec.Seq == old.Seq && bytes.Compare(rec.raw, old.raw) <= 0 {
		return false
	}
	if r.profiles[rec.Subject] == nil {
		r.profiles[rec.Subject] = rate.NewLimiter(rate.Every(profileEvery), profileBurst)
	}
	return !r.profiles[rec.Subject].Allow()
}

// CheckRecoveryKey says why id is no recovery key that counts.
func (r *Roster) CheckRecoveryKey(id ID) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	switch {
	case !r.isKey(id):
		return errs.New(errs.Denied, "that is no recovery key of this volume, as far as this machine has heard")
	case r.retired[id] != nil:
		return errs.New(errs.Denied, "that recovery key is void: it has been replaced, or its making was cancelled")
	}
	return nil
}

// MayWrite reports whether id may sign new versions, and whether it ever could. After a demotion
// it has a Cutoff, as after a removal, and a promotion to writer takes that away again.
func (r *Roster) MayWrite(id ID) (now, ever bool) {
	m, _ := r.Lookup(id)
	return m.Role >= Writer && !m.Removed, m.Highest >= Writer
}
