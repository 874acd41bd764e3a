package journal

import (
	"errors"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/store"
)

// After a crash before discarded entries have left the disk, they are sent after all.

// Withdraw holds back a file's versions if no other node can have any of its
// content, and no name but its first waits for that. It then returns a function
// to call once the file's deletion, with no content, is in the journal or has
// failed. The deletion takes the place of all that content, which is never sent.
// Otherwise it returns nil.
func (j *Journal) Withdraw(id pkb.ID) (finish func(deleted bool) error) {
	isolated := j.cfg.DHT.Isolated()
	j.mu.Lock()
	defer j.mu.Unlock()
	q := j.schedule.queues[id]
	from, to := j.schedule.withhold(q, isolated), j.schedule.last
	if from == 0 {
		return nil
	}
	hasBlocks := len(q.blocks) > 0
	return func(deleted bool) error {
		// A node that is alone sends versions to its own replica without their blocks. Its history must not keep those.
		var err error
		if deleted && hasBlocks {
			err = j.cfg.DHT.Blocks().DropLinking(id)
		}
		j.mu.Lock()
		dropped := j.schedule.endWithholding(q, deleted, from, to)
		j.mu.Unlock()
		return errors.Join(err, j.discarded(dropped))
	}
}

// KeepAll has Withdraw spare all that is in the journal at any time until done is called. A snapshot
// that a node takes alone may name versions that only its own replica has.
func (j *Journal) KeepAll() (done func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.schedule.keepers++
	return func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.schedule.keepers--
		for _, q := range j.schedule.queues {
			for _, e := range q.versions {
				e.private = false
			}
		}
	}
}

// Abandon drops the CHBs of an inode that no version in the journal can link,
// for a file that was deleted while open.
func (j *Journal) Abandon(id pkb.ID, since uint64) error {
	j.mu.Lock()
	dropped := j.schedule.discard(j.schedule.queues[id], func(e *entry) bool { return e.isBlocks() && e.seq > since && !e.adopted })
	j.mu.Unlock()
	return j.discarded(dropped)
}

// DropUnlinked drops an inode's CHBs up to an entry, if its last version links none.
// The versions that were refused for their sake then go as part of that one.
//
// A node that was alone has stored versions without their CHBs, and others may have copied
// those since. And a version goes by itself if the next has to wait for another inode.
// What all these link stays here as replicas, which spread once there is room.
func (j *Journal) DropUnlinked(id pkb.ID, upTo uint64) error {
	seq := j.LastVersionSeq(id)
	v, err := j.version(seq)
	if v == nil || len(v.Links) > 0 {
		return err
	}
	unlinked := func(e *entry) bool { return e.isBlocks() && e.seq < seq && e.seq <= upTo }
	links, err := j.linksGoingAhead(id)
	if err != nil {
		return err
	}
	if err := j.cfg.DHT.Blocks().HoldLinked(id, links, j.blockRefs(id, unlinked)); err != nil {
		return err
	}
	j.mu.Lock()
	q := j.schedule.queues[id]
	if q == nil || q.has(func(e *entry) bool { return e.linked }) {
		j.mu.Unlock()
		return nil
	}
	dropped := j.schedule.discard(q, unlinked)
	j.mu.Unlock()
	defer j.bell.Ring()
	defer j.retry(false)
	return j.discarded(dropped)
}

// linksGoingAhead returns the links of those versions of an inode that may be sent without the next one.
func (j *Journal) linksGoingAhead(id pkb.ID) (links []chb.ID, err error) {
	j.mu.Lock()
	ahead := j.schedule.queues[id].goingAhead()
	j.mu.Unlock()
	for _, seq := range ahead {
		v, err := j.version(seq)
		if err != nil {
			return nil, err
		}
		if v != nil {
			links = append(links, v.Links...)
		}
	}
	return links, nil
}

// blockRefs returns the CHBs of some of an inode's entries.
func (j *Journal) blockRefs(id pkb.ID, wanted func(*entry) bool) (refs []blockstore.Ref) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if q := j.schedule.queues[id]; q != nil {
		for _, e := range q.blocks {
			if wanted(e) {
				refs = append(refs, e.blocks...)
			}
		}
	}
	return refs
}

func (j *Journal) discarded(entries []*entry) error {
	if j.bell.Ring(); len(entries) == 0 {
		return nil
	}
	return j.erase(new(store.Batch), entries)
}
