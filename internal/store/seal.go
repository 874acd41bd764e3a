package store

import (
	"crypto/cipher"
	"io"

	"p2pfs/internal/errs"
)

// Sealer encrypts records, as a store without the rest of its home must give away no name.
type Sealer struct {
	AEAD cipher.AEAD
	Rand io.Reader // safe for concurrent use
}

// Seal returns what to store under a key: a nonce, and the encrypted value.
func (s Sealer) Seal(key, value []byte) ([]byte, error) {
	nonce := make([]byte, s.AEAD.NonceSize())
	if _, err := io.ReadFull(s.Rand, nonce); err != nil {
		return nil, err
	}
	return s.AEAD.Seal(nonce, nonce, value, key), nil
}

// Open undoes Seal, and fails for anything else.
func (s Sealer) Open(key, record []byte) ([]byte, error) {
	n := s.AEAD.NonceSize()
	if len(record) >= n {
		if value, err := s.AEAD.Open(nil, record[:n], record[n:], key); err == nil {
			return value, nil
		}
	}
	return nil, errs.New(errs.Corrupt, "the record is damaged, or is another member's")
}
