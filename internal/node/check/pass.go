package check

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/placement"
	"p2pfs/inode"
	"p2pfs/internal/member"
)

// pass is one look at the whole volume.
type pass struct {
	*run
	graph
	blocks   map[uint64]bool    // by the start of each CHB's ID: whether it has links
	suspects map[block]*suspect // of blocks
	// answers is how many of each range's replicas were listed, and silent how many weren't.
	answers, silent [placement.Ranges]int

	found       map[subject]finding
	undecided   map[string][]pkb.ID // by reason
	unreachable bool                // something has no copy that could be looked at
}

// Why a suspect is left undecided.
const (
	tooFew     = "couldn't be checked, as replicas are offline"
	changing   = "kept changing, or has changes on their way"
	halfDone   = "has a change that its writer, who is offline, may yet finish"
	guestEnded = "has a change of names that a guest hasn't finished, which `p2pfs check --repair` clears up"
	oldTooFew  = "has an old version that couldn't be checked, as members are offline"
	noRoom     = "has fewer copies, as a member is full"
)

func (r *run) newPass(bad map[block][]string) *pass {
	p := &pass{
		run: r, graph: graph{map[pkb.ID]*vertex{}, map[pkb.ID][]entry{}}, blocks: map[uint64]bool{}, suspects: map[block]*suspect{},
		found: map[subject]finding{}, undecided: map[string][]pkb.ID{},
	}
	for b, holders := range bad {
		p.suspect(b).bad = holders
	}
	return p
}

func (p *pass) allAnswered() bool { return slices.Max(p.silent[:]) == 0 }

// note adds a finding about a live inode. Its mend follows that of an earlier one of the same kind.
func (p *pass) note(id pkb.ID, kind Kind, detail string, mend func(context.Context) error) {
	p.record(subject{id, kind}, Problem{Path: p.path(id), Detail: detail}, mend)
}

func (p *pass) record(s subject, problem Problem, mend func(context.Context) error) {
	f := p.found[s]
	if f.Problem, f.Kind = problem, s.kind; mend != nil && p.Client != nil && p.Client.Writable() {
		f.mends = append(f.mends, mend)
	}
	p.found[s] = f
}

// leaveUnchecked is leaveUndecided for an inode with data of which no copy could be looked at.
func (p *pass) leaveUnchecked(id pkb.ID, reason string) {
	p.unreachable = true
	p.leaveUndecided(id, reason)
}

// partlySilent reports whether some replica of a key's range wasn't listed.
func (p *pass) partlySilent(key blockstore.Key) bool { return p.silent[placement.RangeOf(key)] > 0 }

func (p *pass) leaveUndecided(id pkb.ID, reason string) {
	if ids := p.undecided[reason]; len(ids) == 0 || ids[len(ids)-1] != id {
		p.undecided[reason] = append(ids, id)
	}
}

// suspect is a block that may have a bad copy, or too few.
type suspect struct {
	bad    []string // the members with a bad copy
	uneven bool
	copies []dht.Copy // if uneven
	absent bool       // it is linked, and wasn't listed
	users  []pkb.ID   // the live inodes that link it
}

func (s *suspect) addBad(name string) {
	if !slices.Contains(s.bad, name) {
		s.bad = append(s.bad, name)
	}
}

func (s *suspect) badCopies() string {
	return "a copy on " + strings.Join(slices.Sorted(slices.Values(s.bad)), " and ") + " is damaged"
}

func (p *pass) suspect(b block) *suspect {
	if p.suspects[b] == nil {
		p.suspects[b] = new(suspect)
	}
	return p.suspects[b]
}

// count notes what a range holds, and which of that its replicas differ on.
func (p *pass) count(s *dht.RangeListing) {
	p.answers[s.Range] = len(s.Answered)
	p.silent[s.Range] = max(p.silent[s.Range], len(s.Replicas)-len(s.Answered))
	for _, kind := range blockstore.Kinds {
		for _, h := range s.Held[kind] {
			if kind == blockstore.CHB {
				p.blocks[short(h.Key)] = h.Copies[0].Linked
			}
			replicas := p.DHT.Replicas(h.Key)
			if len(lacking(slices.DeleteFunc(slices.Clone(replicas), func(id member.ID) bool { return !slices.Contains(s.Answered, id) }), h.Copies)) > 0 {
				it := p.suspect(block{kind, h.Key})
				it.uneven, it.copies = true, h.Copies
			}
		}
	}
}

// path returns where an inode is, as far as that is known.
func (p *pass) path(id pkb.ID) (full string) {
	if id == (pkb.ID{}) {
		return "(history and trash)"
	} else if v := p.inodes[id]; v != nil && v.kind == 0 && slices.Contains(p.system, id) {
		return "(a member's list of snapshots)"
	}
	for seen := map[pkb.ID]bool{}; id != p.root; {
		var place inode.Place
		if v := p.inodes[id]; v != nil {
			place = v.home
		}
		if named := p.entries[id]; len(named) > 0 && !slices.ContainsFunc(named, func(e entry) bool { return e.Place == place }) {
			place = named[0].Place
		}
		if place.Name == "" || seen[id] {
			return fmt.Sprintf("(inode %s)%s", id, full)
		}
		full, seen[id], id = "/"+place.Name+full, true, place.Parent
	}
	return cmp.Or(full, "/")
}
