package retention

import (
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"maps"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/internal/survey"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
)

func (k *Keeper) signedBytes(w *survey.Watermark) []byte {
	volume := k.cfg.Env.Roster.Volume()
	return binary.BigEndian.AppendUint64(slices.Concat([]byte("p2pfs 1 mark"), volume[:]), uint64(w.Time))
}

func (k *Keeper) valid(w *survey.Watermark) bool {
	return ed25519.Verify(w.Member[:], k.signedBytes(w), w.Sig)
}

// Changes grows when AdvanceWatermark finds that inodes have changed.
func (k *Keeper) Changes() uint64 { return k.changes.Load() }

// BeginRead holds up AdvanceWatermark until end. An inode may be out of date by the time that a
// read of it returns, so the reader calls end once it has put the answer where a catch-up finds it.
func (k *Keeper) BeginRead() (end func()) { return k.reads.Begin() }

// AdvanceWatermark brings every copy of an inode on this node up to date, and returns
// what its unfinished work rests on. If that is nothing, it leaves a signed watermark
// with the members that are online, which stands in for it while it is off.
func (k *Keeper) AdvanceWatermark(ctx context.Context) (*Roots, error) {
	unlock, err := k.catchingUp.Lock(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	defer unlock()
	user, known := k.cfg.User()
	if !k.cfg.Locator.Exact() {
		return nil, errInexact
	}
	if !known {
		return nil, errStarting
	}
	if k.cfg.Heartbeat.Greet(ctx); k.cfg.Disk.Refilling() {
		return nil, local.ErrRefilling
	}
	t := k.cfg.View.Table()
	clocks := k.clocks(ctx, t, k.cfg.Env.Members(), false)
	if err := k.cfg.Env.Fence.Raise(ctx); err != nil {
		return nil, err
	}
	// A read from before the clocks may yet bring a replaced version, of an inode that has no copy here so far.
	if err := k.reads.Wait(ctx); err != nil {
		return nil, err
	}
	if err := k.catchUp(ctx, t, clocks); err != nil {
		return nil, err
	}
	// One that has begun since may know only a replaced version, and after a sweep no replica would correct it.
	if err := k.reads.Wait(ctx); err != nil {
		return nil, err
	}
	roots := &Roots{PossibleLoss: k.cfg.Disk.PossibleLoss()}
	if user != nil {
		err = user.Roots(ctx, roots)
	}
	if err == nil {
		err = roots.addSurplus(k.cfg.Env, t)
	}
	if err == nil {
		err = roots.compact()
	}
	if err == nil {
		err = k.cfg.Env.Store.Sync() // or a power loss would bring back what this has caught up on
	}
	if err != nil {
		return nil, err
	}
	k.caughtUp.Store(&catchUpResult{clocks, roots})
	if roots.Empty() && k.cfg.Key != nil {
		k.leaveWatermark(ctx, t, clocks)
	}
	return roots, nil
}

func (k *Keeper) leaveWatermark(ctx context.Context, t *placement.Table, clocks map[member.ID]*survey.ClockReply) {
	w := &survey.Watermark{Member: k.cfg.Env.Self}
	for id, c := range clocks {
		if t.Current.Has(id) && (w.Time == 0 || c.Now.Stamp < w.Time) {
			w.Time = c.Now.Stamp
		}
	}
	w.Sig = ed25519.Sign(k.cfg.Key, k.signedBytes(w))
	// Whoever misses it has an older one, which only holds more space.
	watermarkMethod.Broadcast(ctx, k.cfg.Net, k.cfg.Env.Members(), t, w).Replies(ctx)
}

// lastWatermark returns the latest time that a member has signed, of those that aren't in their keeper's future.
func (k *Keeper) lastWatermark(id member.ID, clocks map[member.ID]*survey.ClockReply) (last int64) {
	for _, c := range clocks {
		for _, w := range c.Watermarks {
			if w.Member == id && w.Time > last && w.Time <= c.Now.Stamp && k.valid(&w) {
				last = w.Time
			}
		}
	}
	return last
}

// outdated is the inodes of which this node has a copy that differs, by the replica to read each from.
type outdated map[member.ID][]blockstore.Key

// noteOutdated adds those of one range, once for each set of versions that replicas have.
func (k *Keeper) noteOutdated(o outdated, s *survey.RangeListing) {
	for _, h := range s.Held[blockstore.PKB] {
		for i, c := range h.Copies {
			if !slices.ContainsFunc(h.Copies[:i], func(other survey.Copy) bool { return other.Tag == c.Tag }) && k.differs(h.Key, c.Tag) {
				o[c.Holder] = append(o[c.Holder], h.Key)
			}
		}
	}
}

// differs reports whether this node has a copy of an inode, and with other versions than tag stands for.
func (k *Keeper) differs(id pkb.ID, tag blockstore.Tag) bool {
	if user := k.user(); user != nil && user.Differs(id, tag) {
		return true
	}
	mine, has := k.cfg.Env.Blocks.TagAt(id)
	return has && mine != tag
}

// readOutdated passes on the versions from each replica that has at least so many inodes to send, and takes those out of o.
func (k *Keeper) readOutdated(ctx context.Context, o outdated, least int, learn func(pkb.Siblings) error) error {
	for _, from := range slices.SortedFunc(maps.Keys(o), member.ID.Compare) {
		if len(o[from]) >= least {
			if err := k.cfg.Verifier.Versions(ctx, from, o[from], learn); err != nil {
				return err
			}
			delete(o, from)
		}
	}
	return nil
}

// Outdated passes on what the online replicas have of each inode of which this node has a different copy.
// Unlike AdvanceWatermark it needs no majority. It lists only what they have received since it last succeeded.
func (k *Keeper) Outdated(ctx context.Context, learn func(pkb.Siblings) error) error {
	unlock, err := k.catchingUp.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer unlock()
	stale := outdated{}
	next, err := k.cfg.Surveyor.Follow(ctx, k.cursor, func(s *survey.RangeListing, _ bool) error {
		k.noteOutdated(stale, s)
		return nil
	})
	if err == nil {
		err = k.readOutdated(ctx, stale, 1, learn)
	}
	if err == nil {
		k.cursor = next
	}
	return err
}

// catchUp adds to each copy of an inode on this node what a majority of its
// replicas had at their clocks. It lists only what they have received since the last time.
func (k *Keeper) catchUp(ctx context.Context, t *placement.Table, clocks map[member.ID]*survey.ClockReply) error {
	if k.basis.Table != t {
		k.basis = survey.Basis{Table: t, Since: map[member.ID]survey.Moment{}}
	}
	learn := func(found pkb.Siblings) error {
		if err := k.cfg.Keep(found); err != nil || k.user() == nil {
			return err
		}
		return k.user().Learn(ctx, found)
	}
	missed, stale := map[member.ID]bool{}, outdated{}
	err := k.cfg.Surveyor.SurveyOn(ctx, k.basis, survey.Scope{Kinds: []blockstore.Kind{blockstore.PKB}, Bare: true}, func(s *survey.RangeListing) error {
		heard := func(id member.ID) bool { return clocks[id] != nil && slices.Contains(s.Answered, id) }
		if !t.Quorum(s.Range).Met(heard) {
			return errNoMajority
		}
		for _, id := range s.Replicas {
			missed[id] = missed[id] || !heard(id)
		}
		k.changes.Add(uint64(len(s.Held[blockstore.PKB])))
		k.noteOutdated(stale, s)
		return k.readOutdated(ctx, stale, rpc.BatchItems, learn)
	})
	if err == nil {
		err = k.readOutdated(ctx, stale, 1, learn)
	}
	for id, c := range clocks {
		if err == nil && !missed[id] {
			k.basis.Since[id] = c.Now
		}
	}
	return err
}
