package consistency_test

import (
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/member"
)

// commitFiles puts new files into the journal, in one transaction.
func (n *node) commitFiles(count int) []pkb.ID {
	tx, edits := must(n.Begin(n.v.Context())), make([]*consistency.Edit, count)
	for i := range edits {
		edits[i] = tx.New(must(n.NewKey()), inode.TypeFile)
	}
	return must(tx.Commit(n.v.Context(), edits))
}

func TestAVersionThatIsSignedAloneAndInABatchIsNotItsOwnSibling(t *testing.T) {
	run(t, member.Settings{}, func(t *testing.T, a, b, _ *node) {
		ids := a.commitFiles(2)
		alone := must(a.Journal().Latest(ids[0]))
		check(a.Wait(t.Context(), ids...))
		sent := must(b.Current(t.Context(), ids[0]))
		if alone == nil || len(sent[0].Raw) <= len(alone.Raw) {
			t.Fatal("the version wasn't sent in a batch")
		}
		if o := a.DHT().PutVersions(t.Context(), []*pkb.Version{alone})[0]; !o.Majority || o.Siblings {
			t.Errorf("sending it again ended as %+v", o)
		}
	})
}

func TestAVersionWaitsForTheDiskThoughItsChunksHaveBeenSynced(t *testing.T) {
	run(t, member.Settings{}, func(t *testing.T, a, b, _ *node) {
		id := a.create("old")
		time.Sleep(time.Minute)
		old := must(b.DHT().Local(t.Context(), id))[0].Hash
		synctest.Wait()
		a.disk.SyncDelay = time.Second
		blocks := a.NewBlocks()
		blocks.Put([]byte("a chunk"), nil)
		check(blocks.Journal(id))
		time.Sleep(time.Second / 2) // the chunk's sync has begun, and won't cover the version
		check(a.write(ryw, id, "new"))
		if time.Sleep(time.Second * 3 / 4); must(b.DHT().Local(t.Context(), id))[0].Hash != old {
			t.Error("the version has left before it was on the writer's disk")
		}
		check(a.Wait(t.Context(), id))
		b.reads(cto, id, "new")
	})
}
