package consistency

import (
	"context"
	"io"
	"sync"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

const reclaimLimit = 3 * time.Second

// actor is who this node counts its changes as.
//
// A dot that is used twice would make merges drop work, and a home that was
// restored from a backup can't know which dots it has used. So each start takes
// a new incarnation. To keep vectors short it goes back to the last one if it
// can prove that nothing has happened since: the home was stopped cleanly, and
// the volume has counted as many runs of that actor as the home has.
type actor struct {
	mu      sync.Mutex
	current incarnation
	last    *incarnation // of a clean stop, until it has been tried
}

type incarnation struct {
	Dot  pkb.Dot `cbor:"1,keyasint"` // the last one used
	Runs uint64  `cbor:"2,keyasint"` // how often it has been reclaimed
}

func (c *Client) loadActor() error {
	self, fresh := c.cfg.Self.ID(), &c.actor.current.Dot.Actor
	if _, err := io.ReadFull(c.cfg.Rand, fresh[copy(fresh[:], self[:len(fresh)/2]):]); err != nil {
		return err
	}
	record, err := c.cfg.Store.Get(store.Actor.Key())
	if record == nil {
		return err
	}
	c.actor.last = new(incarnation)
	if err := wire.Decode(record, c.actor.last); err != nil {
		return err
	}
	var b store.Batch
	b.Delete(store.Actor.Key())
	return store.Commit(c.cfg.Store, &b)
}

// reclaimActor counts one more run in the last actor's own PKB, whose vector is its only content.
func (c *Client) reclaimActor(ctx context.Context) {
	last := c.actor.last
	if last == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, reclaimLimit)
	defer cancel()
	key := pkb.NewKey(c.cfg.Keys.First().Write.Derive("actor", last.Dot.Actor[:]))
	run := pkb.Dot{Actor: last.Dot.Actor, N: last.Runs + 1}
	counted, err := c.cfg.DHT.Get(ctx, dht.Query{ID: key.ID(), MayLack: true})
	if err != nil || counted.Degraded || counted.Found.Vector().Covers(run) {
		return
	}
	v, err := c.writer().Seal(key, pkb.Draft{Time: c.cfg.Now().UnixNano(), Vector: pkb.Vector{run}})
	if err != nil {
		return
	}
	if o := c.cfg.DHT.PutVersions(ctx, []*pkb.Version{v})[0]; o.Majority && !o.Siblings {
		c.actor.mu.Lock()
		defer c.actor.mu.Unlock()
		c.actor.current = incarnation{last.Dot, run.N}
	}
}

// retireActor records a clean stop.
func (c *Client) retireActor() error {
	c.actor.mu.Lock()
	keep := c.actor.current
	c.actor.mu.Unlock()
	if keep.Dot.N == 0 && c.actor.last != nil {
		keep = *c.actor.last // a run that changed nothing leaves it to the next
	}
	return store.Put(c.cfg.Store, store.Actor.Key(), wire.Encode(keep))
}

func (a *actor) next() pkb.Dot {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current.Dot.N++
	return a.current.Dot
}
