package store

import "p2pfs/internal/errs"

// A stored key is one of these bytes, then the caller's key or the store's own.
const (
	recordPrefix byte = 'r'
	blobPrefix   byte = 'b'
)

var errClosed = errs.New(errs.IO, "the store is closed")

func (o op) prefix() byte {
	if o.kind == opSet || o.kind == opDelete {
		return recordPrefix
	}
	return blobPrefix
}

// check refuses an empty blob, which couldn't be told from a missing one.
func (b *Batch) check() error {
	for _, o := range b.ops {
		if o.kind == opPutBlob && len(o.value) == 0 {
			return errs.New(errs.Invalid, "blob %x is empty", o.key)
		}
	}
	return nil
}
