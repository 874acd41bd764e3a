package member

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"lukechampine.com/blake3"

	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// Roster is the signed records that a node knows of its volume. Records may
// arrive in any order and any number of times. It is safe for concurrent use.
type Roster struct {
	volume ID
	store  store.Store

	mu       sync.RWMutex
	records  map[slot]*record
	members  map[ID]Member
	sorted   []Member // members by ID; nil after a change
	former   []Member // the removed ones, which sorted lacks
	settings Settings
	digest   [32]byte
	changed  chan struct{}
	unsaved  store.Batch // records that were taken, and that the store hasn't accepted yet
}

type slot struct {
	kind    kind
	subject ID
}

// OpenRoster loads the volume's records from st, which may have none yet.
func OpenRoster(st store.Store, volume ID) (*Roster, error) {
	r := &Roster{
		volume: volume, store: st,
		records: map[slot]*record{}, members: map[ID]Member{}, changed: make(chan struct{}),
	}
	var stored [][]byte
	err := store.Roster.Each(st, func(_, value []byte) error {
		stored = append(stored, bytes.Clone(value))
		return nil
	})
	if err != nil {
		return nil, err
	}
	return r, r.admit(stored, &store.Batch{})
}

// Import takes every record whose signer has the right to make it, and makes
// them durable, along with any that the store turned down before. If some are
// refused, it returns the first reason.
func (r *Roster) Import(records [][]byte) error {
	r.mu.Lock()
	before := r.digest
	refused := r.admit(records, &r.unsaved)
	if r.unsaved.Empty() {
		r.mu.Unlock()
		return refused
	}
	b := r.unsaved
	err := r.store.Apply(&b)
	if err == nil {
		r.unsaved = store.Batch{}
	}
	if r.digest != before {
		close(r.changed)
		r.changed = make(chan struct{})
	}
	r.mu.Unlock()
	return cmp.Or(err, r.store.Sync(), refused)
}

func (r *Roster) admit(records [][]byte, b *store.Batch) (refused error) {
	var waiting []*record
	for _, raw := range records {
		rec, err := parse(r.volume, raw)
		if err != nil {
			refused = cmp.Or(refused, err)
			continue
		}
		waiting = append(waiting, rec)
	}
	// A signer's certificate may come later in the list than what it signed.
	for before := -1; len(waiting) != before; {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, func(rec *record) bool {
			if !r.entitled(rec) {
				return false
			}
			refused = cmp.Or(refused, r.take(rec, b))
			return true
		})
	}
	if len(waiting) > 0 {
		refused = cmp.Or(refused, errs.New(errs.Denied, "%s has no right to sign a membership record", waiting[0].Signer))
	}
	return refused
}

func (r *Roster) entitled(rec *record) bool {
	signer, known := r.members[rec.Signer]
	if rec.Kind == kindProfile {
		return known && rec.Signer == rec.Subject
	}
	if _, exists := r.members[rec.Subject]; rec.Kind == kindRemoval && (!exists || rec.Signer == rec.Subject) {
		return exists
	}
	return rec.Signer == r.volume || known && signer.Role == Admin
}

// take lets rec replace an older record. Kinds that this build doesn't know are kept and passed on.
func (r *Roster) take(rec *record, b *store.Batch) error {
	at := slot{rec.Kind, rec.Subject}
	old := r.records[at]
	if old != nil && cmp.Or(cmp.Compare(rec.Seq, old.Seq), bytes.Compare(rec.raw, old.raw)) <= 0 {
		return nil
	}
	if err := r.interpret(rec, old); err != nil {
		return err
	}
	if old != nil {
		r.toggle(old)
	}
	r.toggle(rec)
	r.records[at], r.sorted = rec, nil
	b.Set(store.Roster.Key([]byte{byte(rec.Kind)}, rec.Subject[:]), rec.raw)
	return nil
}

func (r *Roster) interpret(rec, old *record) error {
	m := r.members[rec.Subject]
	switch rec.Kind {
	case kindCert:
		var c cert
		if err := wire.Decode(rec.Body, &c); err != nil {
			return err
		}
		// Other records rest on this one, so neither its signer nor its role may change.
		if !c.Role.valid() || old != nil && (old.Signer != rec.Signer || c.Role != m.Role) {
			return errs.New(errs.Denied, "certificate of %s has a bad role or signer", rec.Subject)
		}
		m.ID, m.Role, m.Expires = rec.Subject, c.Role, time.Time{}
		if c.Expires != 0 {
			m.Expires = time.Unix(c.Expires, 0)
		}
		r.members[m.ID] = m
	case kindProfile:
		m.Profile, m.Described = Profile{}, true
		if err := cmp.Or(wire.Decode(rec.Body, &m.Profile), m.check()); err != nil {
			return err
		}
		r.members[m.ID] = m
	case kindSettings:
		var s Settings
		if err := cmp.Or(wire.Decode(rec.Body, &s), s.check()); err != nil {
			return err
		}
		if rec.Subject != r.volume {
			return errs.New(errs.Denied, "settings of another volume")
		}
		r.settings = s
	case kindRemoval:
		m.Removed = true
		r.members[m.ID] = m
	case kindGrant:
	}
	return nil
}

func (r *Roster) toggle(rec *record) {
	for i, b := range blake3.Sum256(rec.raw) {
		r.digest[i] ^= b
	}
}

// Volume returns the volume's ID.
func (r *Roster) Volume() ID { return r.volume }

// Settings returns the volume's settings. Replicas is 0 until they are known.
func (r *Roster) Settings() Settings {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.settings
}

// Lookup returns a member, or one that has been removed.
func (r *Roster) Lookup(id ID) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	m, ok := r.members[id]
	return m, ok
}

// Members returns every member that hasn't been removed, sorted by ID. The caller must not change the result.
func (r *Roster) Members() []Member {
	members, _ := r.lists()
	return members
}

func (r *Roster) lists() (members, former []Member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sorted == nil {
		all := slices.SortedFunc(maps.Values(r.members), func(a, b Member) int { return a.ID.Compare(b.ID) })
		r.former = slices.Clip(slices.DeleteFunc(slices.Clone(all), func(m Member) bool { return !m.Removed }))
		r.sorted = slices.Clip(slices.DeleteFunc(all, func(m Member) bool { return m.Removed }))
	}
	return r.sorted, r.former
}

// Digest is equal on two rosters exactly when their records are.
func (r *Roster) Digest() [32]byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.digest
}

// Changed returns a channel that is closed at the next change.
func (r *Roster) Changed() <-chan struct{} {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.changed
}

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
// its profile, its certificate, and those of the admins up to the root key.
func (r *Roster) Chain(id ID) [][]byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var out [][]byte
	if rec := r.records[slot{kindProfile, id}]; rec != nil {
		out = append(out, rec.raw)
	}
	for id != r.volume {
		rec := r.records[slot{kindCert, id}]
		if rec == nil {
			break
		}
		out, id = append(out, rec.raw), rec.Signer
	}
	return out
}
