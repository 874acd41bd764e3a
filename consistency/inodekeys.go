package consistency

import (
	"fmt"
	"io"
	"sync"

	"p2pfs/block"
	"p2pfs/block/pkb"
)

// inodesPerKey is how many inodes share a key pair.
const inodesPerKey = 1024

// inodeKeys makes the keys of new inodes. They share key pairs, so that a batch of their versions
// needs few signatures. Each epoch gets new pairs, as a removed writer can unseal those of the last.
type inodeKeys struct {
	mu    sync.Mutex
	pair  pkb.Key
	epoch block.Keys // in which pair was made
	left  int
}

func (k *inodeKeys) next(epoch block.Keys, random io.Reader) (pkb.Key, error) {
	var drawn [len(block.Secret{}) + len(pkb.Salt{})]byte
	if _, err := io.ReadFull(random, drawn[:]); err != nil {
		return pkb.Key{}, fmt.Errorf("draw an inode's key: %w", err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.left == 0 || k.epoch != epoch {
		k.pair, k.epoch, k.left = pkb.NewKey(block.Secret(drawn[:])), epoch, inodesPerKey
	}
	k.left--
	return k.pair.Salted(pkb.Salt(drawn[len(block.Secret{}):])), nil
}
