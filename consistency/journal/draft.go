package journal

import (
	"p2pfs/block/pkb"
	"p2pfs/internal/store"
)

// A private draft is content that belongs to no inode yet. Its CHBs are appended under
// an ID of its own, and sent like any others, until a version adopts them.

// BeginDraft comes before a draft's first CHBs. Unless a version adopts them, the next start drops those that are left.
func (s stored) BeginDraft(id pkb.ID) error {
	var b store.Batch
	b.Set(store.Drafts.Key(id[:]), nil)
	return s.cfg.Store.Apply(&b)
}

// EndDraft drops a draft's CHBs, unless a version has adopted them. Those that were sent are left to garbage collection.
func EndDraft(j *Journal, id pkb.ID) error {
	if err := j.Abandon(id, 0); err != nil {
		return err
	}
	var b store.Batch
	b.Delete(store.Drafts.Key(id[:]))
	return j.cfg.Store.Apply(&b)
}

// endDrafts ends the drafts of an earlier run.
func endDrafts(j *Journal) error {
	var ids []pkb.ID
	err := store.Drafts.Each(j.cfg.Store, func(key, _ []byte) error {
		if len(key) == len(pkb.ID{}) {
			ids = append(ids, pkb.ID(key))
		}
		return nil
	})
	for i := 0; i < len(ids) && err == nil; i++ {
		err = EndDraft(j, ids[i])
	}
	return err
}
