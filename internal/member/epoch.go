package member

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"p2pfs/block"
	"p2pfs/internal/wire"
)

// epochName commits to both keys of an epoch, so a share proves itself whoever has signed it.
type epochName [32]byte

const halfName = len(epochName{}) / 2

func nameOf(k block.Keys) (name epochName) {
	read, write := k.Read.Derive("epoch"), k.Write.Derive("epoch")
	copy(name[:halfName], read[:])
	copy(name[halfName:], write[:])
	return name
}

// fits reports whether k is the named epoch's keys, or a reader's part of them.
func (name epochName) fits(k block.Keys) bool {
	got := nameOf(k)
	return got == name || k.Write == block.Secret{} && bytes.Equal(got[:halfName], name[:halfName])
}

// share is the body of a record that gives its subject an epoch after the first. Its Seq is the epoch's number.
type share struct {
	Epoch  epochName `cbor:"1,keyasint"`
	Sealed []byte    `cbor:"2,keyasint"`
}

// exposure is what former members have to do with an epoch.
type exposure uint8

const (
	private exposure = iota
	held             // one was given it
	handled          // one has passed it on, and may have made it
)

// epoch is what the shares say of one.
type epoch struct {
	name     epochName
	number   uint64
	exposure exposure
	given    map[ID]bool // by a signer that isn't out
}

// compare puts the epoch that is better to write with last.
func (e *epoch) compare(o *epoch) int {
	return cmp.Or(cmp.Compare(o.exposure, e.exposure), cmp.Compare(e.number, o.number), bytes.Compare(e.name[:], o.name[:]))
}

func (r *Roster) epochs() map[epochName]*epoch {
	all := map[epochName]*epoch{}
	for _, rec := range r.ofKind(kindShare) {
		e := all[rec.epoch]
		if e == nil {
			e = &epoch{name: rec.epoch, given: map[ID]bool{}}
			all[e.name] = e
		}
		if r.ousted[rec.Signer] != nil {
			e.exposure = handled
			continue
		}
		if e.number, e.given[rec.Subject] = max(e.number, rec.Seq), true; r.ousted[rec.Subject] != nil {
			e.exposure = max(e.exposure, held)
		}
	}
	return all
}

// later unseals self's epochs after the first, and sorts them.
func (r *Roster) later(self Identity) (sorted []*epoch, keys map[epochName]block.Keys) {
	r.mu.RLock()
	all, shares := r.epochs(), r.ofKind(kindShare)
	r.mu.RUnlock()
	keys = map[epochName]block.Keys{}
	for _, rec := range shares {
		if rec.Subject != self.ID() || keys[rec.epoch].Write != (block.Secret{}) {
			continue
		}
		var s share
		var k block.Keys
		// One that doesn't open is a former member's work, and is given again.
		if wire.Decode(rec.Body, &s) == nil && unseal(self, "share", r.volume, s.Sealed, &k) == nil && rec.epoch.fits(k) {
			keys[rec.epoch] = k
		}
	}
	maps.DeleteFunc(all, func(name epochName, _ *epoch) bool { return keys[name] == block.Keys{} })
	return slices.SortedFunc(maps.Values(all), (*epoch).compare), keys
}

// Exposed reports whether a former member may hold every epoch that there is, so that a new one is due.
func (r *Roster) Exposed() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, e := range r.epochs() {
		if e.exposure == private {
			return false
		}
	}
	for id := range r.ousted {
		if r.members[id].Role >= Reader {
			return true
		}
	}
	return false
}

// Rekey seals self's epochs to the recovery key and the members that lack them.
// An admin first starts a new one from rand, if that is due. Other roles than
// writers and admins do nothing.
func (r *Roster) Rekey(self Identity, rand io.Reader) error {
	m, _ := r.Lookup(self.ID())
	if m.Removed || m.Role < Writer || r.Era() == (Era{}) {
		return nil
	}
	epochs, keys := r.later(self)
	if m.Role == Admin && r.Exposed() {
		var k block.Keys
		for _, secret := range []*block.Secret{&k.Read, &k.Write} {
			if _, err := io.ReadFull(rand, secret[:]); err != nil {
				return fmt.Errorf("draw a key: %w", err)
			}
		}
		e := &epoch{name: nameOf(k), number: 1}
		for _, old := range epochs {
			e.number = max(e.number, min(old.number, math.MaxUint64-1)+1)
		}
		epochs, keys[e.name] = append(epochs, e), k
	}
	var records [][]byte
	for _, to := range append(slices.Clip(r.Members()), Member{ID: r.volume, Role: Admin, box: r.Settings().RootBox}) {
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
		if e.given[to.ID] || to.Role < Reader {
			continue
		}
		sealed, err := seal(to, "share", r.volume, to.Role.part(keys[e.name]))
		if err != nil {
			return nil, err
		}
		records = append(records, sign(r.volume, by, kindShare, to.ID, e.number, share{e.name, sealed}))
	}
	return records, nil
}
