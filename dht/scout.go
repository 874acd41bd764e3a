package dht

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"p2pfs/block/chb"
	"p2pfs/internal/member"
)

const (
	// One round of questions goes to so many near members: fewer if a fetch is waiting, as those rounds are many.
	mostAsked, fewAsked = 32, 8
	mostRounds          = 16 // in flight
	clueLife            = 30 * time.Second
	// In company, "nobody has it" is asked again after clueStale, for so many blocks together.
	clueStale  = 250 * time.Millisecond
	askedAgain = 32
)

// clue is what near members have said of one block.
type clue struct {
	at   time.Time
	next []chb.ID      // the blocks that are expected after it
	done chan struct{} // closed at the first holder, or when all have answered or are late

	mu      sync.Mutex
	ended   bool
	holders []member.ID
}

// end closes the clue, with one more holder if any is given.
func (c *clue) end(holder ...member.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.holders) < fewAsked {
		c.holders = append(c.holders, holder...)
	}
	if !c.ended {
		c.ended = true
		close(c.done)
	}
}

func (c *clue) found() []member.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.holders)
}

// Sharing reports whether Expect may be of use: some replicas are far, and some members near.
func (d *DHT) Sharing() bool {
	if d.cfg.NoSharing {
		return false
	}
	near, far := d.neighbourhood()
	return far >= leastFar && len(near) > 0 && near[0].distance <= far/nearRatio
}

// Expect asks near members which of these CHBs they have, since Fetch will want
// them soon and in this order. It doesn't wait for the answers.
func (d *DHT) Expect(ids []chb.ID) {
	if !d.Sharing() {
		return
	}
	_, far := d.neighbourhood()
	for batch := range slices.Chunk(ids, batchItems) {
		d.scout(slices.DeleteFunc(slices.Clone(batch), func(id chb.ID) bool {
			c, ok := d.sharing.clues.Get(id)
			return ok && time.Since(c.at) < clueLife || d.offers(id)
		}), d.nearerThan(far), mostAsked, far)
	}
}

// Stagger reorders CHBs that are about to be fetched together. In company each
// member has its own order, so that each is the first to ask for some of them.
func (d *DHT) Stagger(refs []chb.Ref) {
	if len(refs) > 1 && d.sharing.inCompany() {
		slices.SortFunc(refs, func(a, b chb.Ref) int { return cmp.Compare(rank(a.ID, d.cfg.Self), rank(b.ID, d.cfg.Self)) })
	}
}

// clueTo returns what is known of a block, or being asked. It is nil if nobody can be asked.
func (d *DHT) clueTo(id chb.ID, near []neighbour, far time.Duration, company bool) *clue {
	ids := []chb.ID{id}
	if c, ok := d.sharing.clues.Get(id); ok {
		if age := time.Since(c.at); age < clueStale || age < clueLife && (!company || len(c.found()) > 0) {
			return c
		}
		ids = append(ids, c.next[:min(len(c.next), askedAgain)]...)
	}
	return d.scout(ids, near, fewAsked, far)
}

// scout starts one round of questions, and returns the clue to the first block.
func (d *DHT) scout(ids []chb.ID, near []neighbour, count int, far time.Duration) *clue {
	s := &d.sharing
	if len(ids) == 0 || len(near) == 0 {
		return nil
	}
	if s.rounds.Add(1) > mostRounds {
		s.rounds.Add(-1)
		return nil
	}
	clues, asked := make([]*clue, len(ids)), d.whomToAsk(near, count)
	for i, id := range ids {
		clues[i] = &clue{at: time.Now(), next: ids[i+1:], done: make(chan struct{})}
		if old, ok := s.clues.Get(id); ok && len(old.next) > len(clues[i].next) {
			clues[i].next = old.next
		}
		s.clues.Put(id, clues[i], (fewAsked+1)*len(id))
	}
	d.work.Go(func(ctx context.Context) {
		defer s.rounds.Add(-1)
		q := inquire(d, len(asked), func(from member.ID) (struct{}, error) {
			d.askStock(ctx, from, ids, clues)
			return struct{}{}, nil
		})
		q.start(asked...)
		// A later answer still counts, but nobody waits for it.
		for late, ok := time.After(far/2), true; ok; {
			_, ok = q.next(ctx, late)
		}
		for _, c := range clues {
			c.end()
		}
	})
	return clues[0]
}

func (d *DHT) askStock(ctx context.Context, from member.ID, ids []chb.ID, clues []*clue) {
	reply, err := stockMethod.call(ctx, d, from, d.table.Load(), &stockRequest{ids})
	switch {
	case err != nil:
		d.shun(from, shunSlow)
	case reply.Off:
		d.shun(from, shunOff)
	case len(reply.Has) > 0:
		d.sharing.noteCompany()
		d.with(from, func(p *peer) { p.offered = time.Now() })
		last := -1
		for _, i := range reply.Has {
			if last < i && i < len(clues) {
				clues[i].end(from)
				last = i
			}
		}
	}
}

// whomToAsk picks, for up to half, those who last had something, and the rest in turn.
func (d *DHT) whomToAsk(near []neighbour, count int) (ids []member.ID) {
	offered := map[member.ID]time.Time{}
	for _, n := range near {
		if at := d.peer(n.id).offered; !at.IsZero() {
			ids, offered[n.id] = append(ids, n.id), at
		}
	}
	slices.SortStableFunc(ids, func(a, b member.ID) int { return offered[b].Compare(offered[a]) })
	ids = ids[:min(len(ids), count/2)]
	d.sharing.mu.Lock()
	defer d.sharing.mu.Unlock()
	for len(ids) < min(len(near), count) {
		if id := near[d.sharing.turn%len(near)].id; !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
		d.sharing.turn++
	}
	return ids
}
