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
	cfg  *Config
	last *incarnation // of a clean stop

	mu      sync.Mutex
	current incarnation
}

type incarnation struct {
	Dot  pkb.Dot `cbor:"1,keyasint"` // the last one used
	Runs uint64  `cbor:"2,keyasint"` // how often it has been reclaimed
}

func openActor(cfg *Config) (*actor, error) {
	a := &actor{cfg: cfg}
	if err := a.becomeNew(); err != nil {
		return nil, err
	}
	record, err := cfg.Store.Get(store.Actor.Key())
	if record == nil {
		return a, err
	}
	a.last = new(incarnation)
	if err := wire.Decode(record, a.last); err != nil {
		return nil, err
	}
	var b store.Batch
	b.Delete(store.Actor.Key())
	return a, store.Commit(cfg.Store, &b)
}

// becomeNew starts an incarnation that has made no change.
func (a *actor) becomeNew() error {
	var fresh pkb.Actor
	self := a.cfg.Self.ID()
	_, err := io.ReadFull(a.cfg.Rand, fresh[copy(fresh[:], self[:len(fresh)/2]):])
	if err == nil {
		a.become(pkb.Dot{Actor: fresh})
	}
	return err
}

// become has the next dot follow last.
func (a *actor) become(last pkb.Dot) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current = incarnation{Dot: last}
}

// reclaim counts one more run in the last actor's own PKB, whose vector is its only content.
func (a *actor) reclaim(ctx context.Context) {
	if a.last == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, reclaimLimit)
	defer cancel()
	key := pkb.NewKey(a.cfg.Keys.First().Write.Derive("actor", a.last.Dot.Actor[:]))
	run := pkb.Dot{Actor: a.last.Dot.Actor, N: a.last.Runs + 1}
	counted, err := a.cfg.DHT.Get(ctx, dht.Query{ID: key.ID(), MayLack: true})
	if err != nil || counted.Degraded || counted.Found.Vector().Covers(run) {
		return
	}
	v, err := a.cfg.sealer().Seal(key, pkb.Draft{Time: a.cfg.Now().UnixNano(), Vector: pkb.Vector{run}})
	if err != nil {
		return
	}
	if o := a.cfg.DHT.PutVersions(ctx, []*pkb.Version{v})[0]; o.Majority && !o.Siblings {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.current = incarnation{a.last.Dot, run.N}
	}
}

// retire records a clean stop.
func (a *actor) retire() error {
	a.mu.Lock()
	keep := a.current
	a.mu.Unlock()
	if keep.Dot.N == 0 && a.last != nil {
		keep = *a.last // a run that changed nothing leaves it to the next
	}
	return store.Put(a.cfg.Store, store.Actor.Key(), wire.Encode(keep))
}

func (a *actor) next() pkb.Dot {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current.Dot.N++
	return a.current.Dot
}
