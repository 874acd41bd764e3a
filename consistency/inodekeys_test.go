package consistency

import (
	"math/rand/v2"
	"testing"

	"p2pfs/block"
	"p2pfs/block/pkb"
)

func TestInodesShareAKeyPairOnlyWithinAnEpochAndUpToALimit(t *testing.T) {
	var keys inodeKeys
	random, ids := rand.NewChaCha8([32]byte{}), map[pkb.ID]bool{}
	pair := func(epoch byte) pkb.ID {
		key, err := keys.next(block.Keys{Read: block.Secret{epoch}}, random)
		if err != nil || ids[key.ID()] {
			t.Fatalf("got inode %s again (%v)", key.ID(), err)
		}
		ids[key.ID()] = true
		return key.Salted(pkb.Salt{}).ID()
	}
	before, first := pair(1), pair(2)
	if first == before {
		t.Error("a removed writer can sign for an inode of a later epoch")
	}
	for i := 1; i <= inodesPerKey; i++ {
		if shared := pair(2) == first; shared != (i < inodesPerKey) {
			t.Fatalf("inode %d shares the first one's pair: %v", i, shared)
		}
	}
}
