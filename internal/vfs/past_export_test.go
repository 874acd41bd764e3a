package vfs

import (
	"math"

	"p2pfs/internal/shelf"
)

// DropPast drops some of this replica's past versions of an inode.
func (v *Volume) DropPast(id ID, drop func(shelf.Head) bool) error {
	s := v.client.DHT().Shelf()
	keys, err := s.PastOf(id, nil, math.MaxInt)
	var items []shelf.Item
	for _, key := range keys {
		if heads, _ := s.Heads(shelf.Past, key); drop(heads[0]) {
			it, _, _ := s.Held(shelf.Past, key)
			items = append(items, it)
		}
	}
	if err == nil {
		_, err = s.Sweep(shelf.Past, items, math.MaxInt64)
	}
	return err
}
