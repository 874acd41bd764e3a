package member

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// admit takes records. A void one may fill a slot that has nothing better, since a member may have built on it
// before it knew of the removal. That doesn't hold for a void record that takes something away, or for what an untrusted peer sends.
func (s *state) admit(parsed []*record, untrusted bool, b *store.Batch) error {
	// What takes rights away comes last, as it is judged by all the rest.
	slices.SortStableFunc(parsed, func(a, b *record) int { return cmp.Compare(rank(a), rank(b)) })
	digest := s.digest
	err := s.takeAll(parsed, untrusted, b)
	if s.digest != digest && (len(s.revoked)+len(s.keys)+len(s.byKind[kindRole])+len(s.byKind[kindShare]) > 0 || s.membership != MembershipDigest{}) {
		// A record may have lost to one that has become void since, or have been void before a promotion.
		for pass := 0; s.digest != digest && pass < maxPasses; pass++ {
			digest = s.digest
			err = s.takeAll(parsed, untrusted, b)
		}
		s.rightsChanged()
	}
	return err
}

// maxPasses bounds how often one list of records is gone through. Gossip brings what is left again.
const maxPasses = 2 * maxRoleChanges

func rank(rec *record) int {
	if rec.takesAway() {
		return 1
	}
	return 0
}

func (s *state) rightsChanged() {
	s.membership = s.membershipDigest()
	s.keysVersion.Add(1)
}

// unwanted reports whether a record that its signer could once have made is turned down.
func (s *state) unwanted(rec *record, untrusted bool) bool {
	switch old := s.records[rec.slot()]; {
	case rec.Kind == kindKey && (s.now == 0 || old != nil && old.hash == rec.hash):
		return false
	case rec.Kind == kindKey && !untrusted && s.staysVoid(rec):
		return false
	case rec.Kind == kindCancel && s.now != 0 && s.cancelsSettled(rec), s.superseded(rec):
		return true
	}
	return (untrusted || rec.takesAway() || rec.Kind == kindKey) && s.void(rec)
}

func (s *state) takeAll(records []*record, untrusted bool, b *store.Batch) (refused error) {
	// A signer's certificate may come later in the list than what it signed.
	waiting := slices.Clone(records)
	for before := -1; len(waiting) != before; {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, func(rec *record) bool {
			if !s.authorized(rec) || s.unwanted(rec, untrusted) {
				return false
			}
			err := s.take(rec, b)
			refused = cmp.Or(refused, err)
			return true
		})
	}
	// A member that hasn't heard yet passes on a removed admin's removals in good faith.
	waiting = slices.DeleteFunc(waiting, func(rec *record) bool { return !untrusted && s.authorized(rec) })
	if len(waiting) > 0 {
		refused = cmp.Or(refused, errs.New(errs.Denied, "%s has no right to sign a membership record", waiting[0].Signer))
	}
	return refused
}

// authorized reports whether rec's signer has ever had the right to make it. That never ceases to be so.
func (s *state) authorized(rec *record) bool {
	if s.members[rec.Signer].Guest() || rec.Kind == kindRole && s.members[rec.Subject].Guest() {
		return false
	}
	signer := s.members[rec.Signer].Highest
	if s.isKey(rec.Signer) && rec.Kind != kindProfile {
		signer = Admin
	}
	_, exists := s.members[rec.Subject]
	switch rec.Kind {
	case kindProfile:
		return exists && rec.Signer == rec.Subject
	case kindHolder:
		return exists && rec.Signer == rec.Subject && s.isKey(rec.holder.Key)
	case kindRemoval:
		return exists && (rec.Signer == rec.Subject || signer == Admin)
	case kindShare:
		return (exists || s.isKey(rec.Subject)) && signer >= Writer
	case kindCert:
		return signer == Admin && !s.isKey(rec.Subject)
	case kindRole:
		return signer == Admin && exists
	case kindKey:
		return signer == Admin && !exists && rec.Subject != s.volume && s.isKey(rec.key.Replaces)
	case kindPurge:
		return signer == Admin && rec.Subject == rec.Signer
	case kindCancel:
		return signer == Admin && (exists || s.isKey(rec.Subject))
	default:
		return signer == Admin
	}
}

// take lets rec replace an older record. Kinds that this build doesn't know are kept and passed on.
func (s *state) take(rec *record, b *store.Batch) error {
	at := rec.slot()
	old := s.records[at]
	if old != nil && bytes.Equal(old.raw, rec.raw) {
		return nil
	}
	void, wasVoid := s.void(rec), old != nil && s.void(old)
	if old != nil && (void && !wasVoid || void == wasVoid && cmp.Or(cmp.Compare(rec.Seq, old.Seq), bytes.Compare(rec.raw, old.raw)) < 0) {
		return nil
	}
	if err := s.interpret(rec, old, wasVoid && !void); err != nil {
		return err
	}
	if old != nil {
		s.drop(old)
	}
	s.put(rec)
	b.Set(at.key(), rec.raw)
	if slices.Contains([]kind{kindRemoval, kindRole, kindKey, kindCancel}, rec.Kind) || rec.Kind == kindCert && (void || old != nil) {
		s.reconsider(b)
	}
	return nil
}

func (s *state) reconsider(b *store.Batch) {
	for _, dropped := range s.recompute() {
		b.Delete(dropped.slot().key())
	}
}

// interpret applies rec, which follows old, or overrules it.
func (s *state) interpret(rec, old *record, overrules bool) error {
	m, follows := s.members[rec.Subject], old != nil && !overrules
	switch rec.Kind {
	case kindCert:
		var c cert
		if err := wire.Decode(rec.Body, &c); err != nil {
			return err
		}
		// Other records rest on this one, so neither its signer nor its role may change.
		if !c.valid() || follows && (old.Signer != rec.Signer || c.Role != m.FirstRole || m.Guest() != (c.Guest != "")) {
			return errs.New(errs.Denied, "certificate of %s has a bad role or signer", rec.Subject)
		}
		m.ID, m.Role, m.Inviter, m.box, m.Expires = rec.Subject, c.Role, rec.Signer, c.Box, time.Time{}
		if m.FirstRole, m.Highest, m.Ticket = c.Role, c.Role, (ID{}); c.Guest != "" {
			m.Ticket, m.Profile, m.Described = m.ID, Profile{Name: c.Guest}, true
		}
		if c.Expires != 0 {
			m.Expires = time.Unix(c.Expires, 0)
		}
		s.members[m.ID] = m
	case kindProfile:
		m.Profile, m.Described = Profile{}, true
		if err := cmp.Or(wire.Decode(rec.Body, &m.Profile), m.check()); err != nil {
			return err
		}
		s.members[m.ID] = m
	case kindSettings:
		var next Settings
		if err := cmp.Or(wire.Decode(rec.Body, &next), next.check()); err != nil {
			return err
		}
		// New epochs are sealed to RootBox.
		if rec.Subject != s.volume || follows && (next.Root != s.settings.Root || next.RootBox != s.settings.RootBox) {
			return errs.New(errs.Denied, "settings of another volume")
		}
		if s.now != 0 && rec.Seq > latestSeq(s.now) {
			return errs.New(errs.Denied, "settings with a sequence that no later ones could pass")
		}
		s.settings = next
	case kindKey:
		if old != nil {
			return errs.New(errs.Denied, "a recovery key is made only once")
		}
		s.keys[rec.Subject] = rec.key.Box
	case kindRemoval:
		return wire.Decode(rec.Body, new(removal))
	}
	return nil
}

// latestSeq is the highest sequence of settings that is taken at a time. It rises with the clock,
// so that no admin can sign settings that nobody can outdo.
func latestSeq(now int64) uint64 { return 1<<61 + uint64(max(now, 0)) }
