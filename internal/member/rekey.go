package member

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"p2pfs/block"
)

// laterEpochs unseals self's epochs after the first, and sorts them.
func (r *Roster) laterEpochs(self Identity) (sorted []*epoch, keys map[epochName]block.Keys) {
	r.mu.RLock()
	all, shares := r.epochs(), r.ofKind(kindShare)
	r.mu.RUnlock()
	keys = map[epochName]block.Keys{}
	for _, rec := range shares {
		if rec.Subject != self.ID() || keys[rec.share.Epoch].Write != (block.Secret{}) {
			continue
		}
		var k block.Keys
		// One that doesn't open is a former member's work, and is given again.
		if unseal(self, "share", r.volume, rec.share.Sealed, &k) == nil && rec.share.Epoch.matches(k) {
			keys[rec.share.Epoch] = k
		}
	}
	maps.DeleteFunc(all, func(name epochName, _ *epoch) bool { return keys[name] == block.Keys{} })
	return slices.SortedFunc(maps.Values(all), (*epoch).compare), keys
}

// Exposed reports whether one who has lost its keys may hold every epoch that there is, so that a new one is due.
func (r *Roster) Exposed() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, e := range r.epochs() {
		if e.exposure == private {
			return false
		}
	}
	for id := range r.revoked {
		if r.members[id].Highest >= Reader {
			return true
		}
	}
	for id := range r.demoted {
		if m := r.members[id]; m.Role.Keys() < m.Highest.Keys() {
			return true
		}
	}
	return len(r.retired) > 0
}

// Rekey seals self's epochs to the recovery key and the members that lack them.
// An admin or the recovery key first starts a new one from rand, if that is due. Other roles than
// writers and admins do nothing.
func (r *Roster) Rekey(self Identity, rand io.Reader) error {
	if writes, _ := r.MayWrite(self.ID()); !writes && r.CheckRecoveryKey(self.ID()) != nil {
		return nil
	}
	epochs, keys := r.laterEpochs(self)
	if r.checkAdmin(self, "") == nil && r.Exposed() {
		var k block.Keys
		for _, secret := range []*block.Secret{&k.Read, &k.Write} {
			if _, err := io.ReadFull(rand, secret[:]); err != nil {
				return fmt.Errorf("draw a key: %w", err)
			}
		}
		r.mu.RLock()
		fresh := &epoch{name: nameOf(k), number: r.heldByGuests() + 1, made: r.retiredDigest()}
		r.mu.RUnlock()
		for _, old := range epochs {
			fresh.number = max(fresh.number, min(old.number, math.MaxUint64-1)+1)
		}
		epochs, keys[fresh.name] = append(epochs, fresh), k
	}
	if len(epochs) == 0 {
		return nil
	}
	var records [][]byte
	for _, to := range slices.Concat(r.Members(), keysToServe(r), ticketsToServe(r)) {
		shares, _ := r.shares(self, to, epochs, keys) // one member's useless key must not keep the others from theirs
		records = append(records, shares...)
	}
	if len(records) == 0 {
		return nil
	}
	return r.Import(records)
}

// shares seals to a member those of some epochs that it lacks, as far as its role may hold them.
func (r *Roster) shares(by Identity, to Member, epochs []*epoch, keys map[epochName]block.Keys) (records [][]byte, err error) {
	for _, e := range epochs {
		role := to.Role.Keys()
		if keys[e.name].Write == (block.Secret{}) {
			role = min(role, Reader)
		}
		if e.given[to.ID] >= role || role < Reader {
			continue
		}
		sealed, err := seal(to, "share", r.volume, role.keysOf(keys[e.name]))
		if err != nil {
			return nil, err
		}
		body := share{Epoch: e.name, Sealed: sealed, Role: role}
		if e.given == nil { // by is making it
			body.Made = e.made
		}
		records = append(records, sign(r.volume, by, kindShare, to.ID, e.number, body))
	}
	return records, nil
}

// keysToServe returns the recovery keys that get new epochs. One that is about to be void gets none, as it may be so elsewhere already.
func keysToServe(r *Roster) (keys []Member) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, id := range r.currentKeys() {
		box, later := r.keys[id]
		if !later {
			box = r.settings.RootBox
		}
		if !slices.ContainsFunc(r.ofKind(kindKey), func(rec *record) bool { return rec.key.Replaces == id && r.granted[rec] }) {
			keys = append(keys, Member{ID: id, Role: Admin, box: box})
		}
	}
	return keys
}

// ticketsToServe returns the guest tickets that get new epochs.
func ticketsToServe(r *Roster) []Member {
	_, _, tickets := r.lists()
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(tickets), func(m Member) bool { return m.Expired(r.clock()) })
}
