package journal

import (
	"context"
	"log/slog"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/store"
)

// Reviewer is told of inodes that have to be looked at once a version of theirs is stored.
type Reviewer interface {
	// Record adds a note of them to b, which also drops the versions' entries.
	Record(b *store.Batch, ids []pkb.ID)
	// Recorded is called once b is applied.
	Recorded(ids []pkb.ID)
}

// Config is what a Journal is made of.
type Config struct {
	DHT      *dht.DHT
	Store    store.Store
	Log      *slog.Logger
	Reviewer Reviewer
	// Sign replaces those of some versions that are unsigned, as they leave the journal.
	Sign func([]*pkb.Version) error
	// Demoted, if set, reports whether this member has lost the right to write. Its entries then stay.
	Demoted func() bool
	// Permit, if set, says why a batch may not be sent now. Otherwise sent is called once it has been.
	Permit func(context.Context) (sent func(), err error)
}
