package gc

import (
	"math"
	"slices"
	"time"

	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/member"
)

const (
	day   = 24 * time.Hour
	never = time.Duration(math.MaxInt64)
)

// policy is the rules by which one block or version may go.
type policy struct {
	grace     time.Duration
	clocks    map[member.ID]int64    // each replica's at the start
	rules     map[member.ID]dht.Rule // what each enforces, but at the least of the clocks, so that one fast clock shortens nothing
	full      map[member.ID]bool
	self      member.ID
	watermark int64 // the oldest of the members that haven't caught up
}

func newPolicy(witnesses []dht.Witness, self member.ID, grace time.Duration) policy {
	p := policy{grace: grace, clocks: map[member.ID]int64{}, rules: map[member.ID]dht.Rule{}, full: map[member.ID]bool{}, self: self, watermark: math.MaxInt64}
	now := int64(math.MaxInt64)
	for _, w := range witnesses {
		if w.Clock != 0 {
			p.clocks[w.ID], now = w.Clock, min(now, w.Clock)
		}
		if w.Roots == nil {
			p.watermark = min(p.watermark, w.Watermark)
		}
	}
	for _, w := range witnesses {
		p.rules[w.ID], p.full[w.ID] = dht.Rule{History: w.History, Now: now}, w.Full
	}
	return p
}

// lessGrace returns the stamp from which a replica's copies stay, if nothing builds on those before a time. A purge has no grace.
func (p policy) lessGrace(holder member.ID, t int64) int64 {
	return max(t-int64(p.grace), min(t, p.rules[holder].PurgedBefore))
}

// limit returns the stamp from which a replica's copies stay.
func (p policy) limit(holder member.ID) int64 {
	return p.lessGrace(holder, min(p.clocks[holder], p.watermark))
}

// known reports whether every member has caught up past a copy's arrival.
func (p policy) known(c dht.Copy) bool { return c.Stamp < p.limit(c.Holder) }

// verdict is what becomes of one block or version.
type verdict struct {
	drop     bool
	withheld bool          // it would go but for a member that is away
	keeper   member.ID     // or but for this one, which keeps more history than this node asks for
	wait     time.Duration // else, until it is worth another look
}

// unneeded judges what nothing needs any more, by when its copies arrived. It goes only if sure.
func (p policy) unneeded(copies []dht.Copy, sure bool) verdict {
	for _, c := range copies {
		if c.Stamp >= p.lessGrace(c.Holder, p.clocks[c.Holder]) {
			return verdict{wait: p.grace}
		}
	}
	drop := sure && !slices.ContainsFunc(copies, func(c dht.Copy) bool { return !p.known(c) })
	return verdict{drop: drop, withheld: !drop}
}

// retained reports whether any holder's rule keeps its copy. The others then keep theirs too, or they would copy it back.
func (p policy) retained(copies []dht.Copy, left func(dht.Rule, dht.Copy) time.Duration) (v verdict, retained bool) {
	own, expired, purged := p.rules[p.self], true, false
	for _, c := range copies {
		if wait := left(p.rules[c.Holder], c); wait > v.wait {
			v = verdict{wait: wait, keeper: c.Holder}
		}
	}
	if v.wait == 0 {
		return v, false
	}
	for _, c := range copies {
		expired = expired && left(dht.Rule{History: member.History{Retention: own.Retention}, Now: own.Now}, c) <= 0
		purged = purged || own.PurgedBefore != 0 && c.Stamp-p.clocks[c.Holder] < own.PurgedBefore-p.clocks[p.self] // clocks differ, and ages don't
	}
	if !expired && !purged {
		return verdict{wait: v.wait}, true
	}
	return verdict{wait: min(v.wait, time.Hour), keeper: v.keeper}, true // it may be about to follow an order
}

// byStamp adapts a rule that needs only a copy's stamp.
func byStamp(left func(dht.Rule, int64) time.Duration) func(dht.Rule, dht.Copy) time.Duration {
	return func(r dht.Rule, c dht.Copy) time.Duration { return left(r, c.Stamp) }
}

// block judges a CHB that nothing links.
func (p policy) block(h dht.Holding) verdict {
	if v, retained := p.retained(h.Copies, byStamp(dht.Rule.Block)); retained {
		return verdict{wait: v.wait} // that is a margin like the grace, and no history
	}
	return p.unneeded(h.Copies, true)
}

// past judges a replaced version, given what the replicas have of its inode now, and all its versions by time.
func (p policy) past(s *dht.RangeListing, h dht.Holding, v blockstore.Head, current []dht.Copy, versions []blockstore.Head) verdict {
	if len(current) == 0 { // it has outlived its inode in a snapshot, or is all that is left of a lost one
		versions = nil
	}
	left := func(r dht.Rule, c dht.Copy) time.Duration {
		var arrived int64
		if len(c.Origins) > 0 {
			arrived = c.Origins[0].Arrived
		}
		return r.Past(arrived, c.Stamp, v, versions)
	}
	if kept, retained := p.retained(h.Copies, left); retained {
		return kept
	}
	if len(current) == 0 {
		return p.unneeded(h.Copies, s.Whole())
	}
	if !slices.ContainsFunc(headsOf(dht.Holding{Copies: current}), func(o blockstore.Head) bool { return o.Replaces(v) }) {
		return verdict{wait: never}
	}
	// A member that has caught up has heard from a majority, so one that knew in time has told it.
	knew := 0
	for _, c := range current {
		if slices.ContainsFunc(c.Heads, func(o blockstore.Head) bool { return o.Hash == v.Hash }) {
			return verdict{wait: p.grace}
		}
		replaced := slices.ContainsFunc(c.Heads, func(o blockstore.Head) bool { return o.Replaces(v) })
		if replaced && (p.known(c) || slices.ContainsFunc(h.Copies, func(o dht.Copy) bool { return o.Holder == c.Holder })) {
			knew++
		}
	}
	if knew <= len(s.Replicas)/2 && s.Whole() {
		return verdict{wait: p.grace}
	}
	return p.unneeded(h.Copies, s.Whole())
}

// tombstone judges an inode that has a deleted version, by what can be told without a key.
func (p policy) tombstone(s *dht.RangeListing, h dht.Holding) verdict {
	for _, c := range h.Copies {
		if c.Tag != h.Copies[0].Tag || len(c.Heads) == 0 {
			return verdict{wait: p.grace}
		}
	}
	if v, retained := p.retained(h.Copies, byStamp(dht.Rule.Deleted)); retained {
		return v
	}
	// Only a replica that drops the inode learns to ignore its late versions, so repair must first bring it to all that have room.
	lacks := func(id member.ID) bool {
		return !p.full[id] && !slices.ContainsFunc(h.Copies, func(c dht.Copy) bool { return c.Holder == id })
	}
	if slices.ContainsFunc(s.Answered, lacks) {
		return verdict{wait: p.grace}
	}
	return p.unneeded(h.Copies, s.Whole() && len(h.Copies) > len(s.Replicas)/2)
}

// headsOf returns the heads in all copies of a PKB or a past version.
func headsOf(h dht.Holding) (heads []blockstore.Head) {
	for _, c := range h.Copies {
		heads = append(heads, c.Heads...)
	}
	return heads
}
