package check

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/syncutil"
)

// nameless reports whether an inode needs no name.
func (p *pass) nameless(id pkb.ID, v *vertex) bool {
	return id == p.root || v != nil && v.kind == 0 || slices.Contains(p.system, id)
}

// nameSuspect is an inode whose names looked wrong, and all that was read to tell.
type nameSuspect struct {
	verdict
	loop    []pkb.ID
	inodes  []pkb.ID // itself, and the directories
	writers [][32]byte
	state   string // differs if any of that has changed
	partial bool
	byGuest bool // see leftByGuest
}

func (p *pass) judgeNames(ctx context.Context) {
	const attempts, pause = 4, 2 * time.Second
	suspects, loops := map[pkb.ID]*nameSuspect{}, p.loops()
	for _, id := range slices.Concat(slices.Collect(maps.Keys(p.inodes)), slices.Collect(maps.Keys(p.entries))) {
		if v := p.inodes[id]; !p.nameless(id, v) && (judge(v, p.entries[id]).kind != "" || loops[id] != nil) {
			suspects[id] = &nameSuspect{loop: loops[id]}
		}
	}
	if p.inodes[p.root] == nil {
		suspects[p.root] = new(nameSuspect)
	}
	p.examine(ctx, suspects)
	for attempt := 0; len(suspects) > 0 && attempt < attempts; attempt++ {
		p.say("looking at the names of %d inodes again", len(suspects))
		if attempt > 0 && syncutil.Sleep(ctx, pause) != nil {
			return
		}
		var involved []pkb.ID
		before := map[pkb.ID]string{}
		for id, s := range suspects {
			involved, before[id] = append(involved, s.inodes...), s.state
		}
		// Whatever was under way at the first reading is over if nobody has it in a journal now.
		busy, away := p.busy(ctx, sorted(slices.Values(involved)))
		p.examine(ctx, suspects)
		for id, s := range inOrder(suspects) {
			switch {
			case s.state != before[id] || slices.ContainsFunc(s.inodes, func(id pkb.ID) bool { return busy[id] }):
				continue
			case s.partial:
				p.unreachable = p.unreachable || s.kind == LostInode
				p.leaveUndecided(id, tooFew)
			case slices.ContainsFunc(s.writers, func(w [32]byte) bool { return away[w] }):
				p.leaveUndecided(id, halfDone)
			case s.byGuest && !p.repair:
				p.leaveUndecided(id, guestEnded)
			default:
				p.note(id, s.kind, s.detail, func(ctx context.Context) error { return p.rename(ctx, id, s.verdict) })
			}
			delete(suspects, id)
		}
	}
	for _, id := range sorted(maps.Keys(suspects)) {
		p.leaveUndecided(id, changing)
	}
}

// examine reads the suspects and their directories anew, and drops those that are sound.
func (p *pass) examine(ctx context.Context, suspects map[pkb.ID]*nameSuspect) {
	children := p.read(ctx, sorted(maps.Keys(suspects)))
	fresh, places := graph{inodes: map[pkb.ID]*vertex{}}, map[pkb.ID][]inode.Place{}
	var wanted []pkb.ID
	for id, s := range suspects {
		names := slices.Clone(p.entries[id])
		if n, err := p.open(ctx, children[id].Versions); err != nil {
			delete(suspects, id) // its blocks are the problem
			continue
		} else if n != nil {
			fresh.inodes[id] = vertexOf(n)
			names = append(names, fresh.inodes[id].links...)
		}
		s.inodes, s.writers = append([]pkb.ID{id}, s.loop...), nil
		for _, e := range names {
			if !slices.Contains(places[id], e.Place) {
				places[id], s.inodes = append(places[id], e.Place), append(s.inodes, e.Parent)
			}
		}
		wanted = append(wanted, s.inodes[1:]...)
	}
	parents, dirs, loops := p.read(ctx, sorted(slices.Values(wanted))), map[pkb.ID]*inode.Inode{}, fresh.loops()
	for id, c := range inOrder(parents) {
		if len(c.Versions) > 0 {
			dirs[id], _ = p.open(ctx, c.Versions) // one that can't be read is opaque
		}
	}
	for id, s := range suspects {
		named, known := p.named(ctx, id, places[id], dirs)
		switch s.verdict = judge(fresh.inodes[id], named); {
		case id == p.root && fresh.inodes[id] == nil:
			s.verdict = verdict{kind: LostInode, detail: "the top directory is lost"}
		case id == p.root || !known || s.kind == "" && loops[id] == nil:
			delete(suspects, id)
		case s.kind == "":
			s.verdict = verdict{kind: Orphan, detail: "it is inside itself", resolve: true}
		}
		s.byGuest = !s.resolve && leftByGuest(fresh.inodes[id], named, dirs, p.byGuest)
		s.state, s.partial = fmt.Sprint(children[id].Versions.Hashes(), named), false
		for _, each := range s.inodes {
			s.partial = s.partial || children[each].Err != nil || parents[each].Err != nil || p.partlySilent(each)
			for _, v := range slices.Concat(children[each].Versions, parents[each].Versions) {
				s.writers = append(s.writers, v.Writer)
			}
		}
	}
}

func (p *pass) byGuest(d pkb.Dot) bool { return p.Volume.Tree().MemberOf(d.Actor).Guest() }

// named returns the entries for an inode at some places, unless one of those can't be read.
func (p *pass) named(ctx context.Context, id pkb.ID, places []inode.Place, dirs map[pkb.ID]*inode.Inode) (named []entry, known bool) {
	ctx, cancel := context.WithTimeout(ctx, stepLimit)
	defer cancel()
	for _, place := range places {
		dir, there := dirs[place.Parent]
		if v := p.inodes[place.Parent]; there && dir == nil || v != nil && v.opaque {
			return nil, false
		} else if !there {
			continue
		}
		entries, err := dir.Named(ctx, p.Client.NewBlocks().IO(), place.Name)
		if err != nil {
			return nil, false
		}
		for _, e := range entries {
			if e.Value.ID == id {
				named = append(named, entry{place, e.Stamp})
			}
		}
	}
	return named, true
}
