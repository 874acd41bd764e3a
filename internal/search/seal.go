package search

import (
	"fmt"
	"io"

	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// write applies b with one more record. That is encrypted, as a store without the rest of its home must give away no name or content.
func (x *Index) write(b *store.Batch, key []byte, value any) error {
	nonce := make([]byte, x.aead.NonceSize())
	if _, err := io.ReadFull(x.cfg.Rand, nonce); err != nil {
		return err
	}
	b.Set(key, x.aead.Seal(nonce, nonce, wire.Encode(value), key))
	if err := x.cfg.Store.Apply(b); err != nil {
		return fmt.Errorf("can't store the search index (%w): make room on the home's disk", err)
	}
	return nil
}

// open reads what write has stored, and reports false for anything else.
func (x *Index) open(key, record []byte, value any) bool {
	n := x.aead.NonceSize()
	if len(record) < n {
		return false
	}
	plain, err := x.aead.Open(nil, record[:n], record[n:], key)
	return err == nil && wire.Decode(plain, value) == nil
}
