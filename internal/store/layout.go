package store

import (
	"encoding/binary"
	"slices"

	"p2pfs/internal/errs"
)

// A stored key is one of these bytes, then the caller's key or the store's own.
const (
	recordPrefix byte = 'r'
	blobPrefix   byte = 'b' // then a blob's ID; on disk the value is its extent
	extentPrefix byte = 'e' // then the extent of a blob; no value
	tidyPrefix   byte = 't' // then the number of a pack with nothing to reclaim; no value
	youngPrefix  byte = 'y' // then the ID of a blob that is in no pack yet; the value is its bytes
)

const (
	packSize = 64 << 20 // a pack of this size takes no more blobs
	maxBlob  = 1 << 30
)

var errClosed = errs.New(errs.IO, "the store is closed")

func (o op) prefix() byte {
	if o.kind == opSet || o.kind == opDelete {
		return recordPrefix
	}
	return blobPrefix
}

// check refuses a blob that is huge, or empty and so not told from a missing one.
func (b *Batch) check() error {
	for _, o := range b.ops {
		if o.kind == opPutBlob && (len(o.value) == 0 || len(o.value) > maxBlob) {
			return errs.New(errs.Invalid, "a blob has 1 byte to 1 GiB, not %d bytes", len(o.value))
		}
	}
	return nil
}

// extent is where a blob lies.
type extent struct {
	pack      uint64
	off, size int64
}

func (e extent) encode() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 24), e.pack)
	b = binary.BigEndian.AppendUint64(b, uint64(e.off))
	return binary.BigEndian.AppendUint64(b, uint64(e.size))
}

func decodeExtent(b []byte) (extent, error) {
	if len(b) == 24 {
		be := binary.BigEndian
		e := extent{be.Uint64(b), int64(be.Uint64(b[8:])), int64(be.Uint64(b[16:]))}
		if e.off >= 0 && e.off <= packSize && e.size > 0 && e.size <= maxBlob {
			return e, nil
		}
	}
	return extent{}, errs.New(errs.Corrupt, "the store's blob index is damaged")
}

// key sorts extents by pack and offset.
func (e extent) key() []byte { return stored(extentPrefix, e.encode()) }

func packKey(prefix byte, pack uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{prefix}, pack)
}

func stored(prefix byte, key []byte) []byte {
	return append(append(make([]byte, 0, 1+len(key)), prefix), key...)
}

// HasData reports whether the batch has blobs that a full disk refuses.
func (b *Batch) HasData() bool {
	return !b.Vital && slices.ContainsFunc(b.ops, func(o op) bool { return o.kind == opPutBlob })
}
