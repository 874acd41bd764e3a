// Package consistency is a node's view of inodes, and its changes to them: it
// reads close-to-open or read-your-writes, merges siblings, and commits new
// versions through the journal. It imports inode, dht and what is below them.
//
// A Client is built in layers, each on the next: Writer, Reader, Views (what the
// node knows of each inode) and Chunks (the cache of data).
package consistency

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"time"

	"p2pfs/block"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Mode says how fresh a read is.
type Mode uint8

const (
	// CloseToOpen reads from a majority of the replicas.
	CloseToOpen Mode = iota
	// ReadYourWrites reads from the nearest replica that has all that this node has seen.
	ReadYourWrites
)

// Config is what a Client is made of.
type Config struct {
	Self   member.Identity
	Roster *member.Roster
	Keys   *member.Keys
	DHT    *dht.DHT
	Store  store.Store
	Now    func() time.Time
	Rand   io.Reader // safe for concurrent use
	Log    *slog.Logger
	// ChunkMemory, if set, is how many bytes of decrypted chunks are kept in memory.
	ChunkMemory int
	// NoLeases asks the replicas at each open and waits for them at each close.
	// Leases are then taken only for locks and exclusive creates.
	NoLeases bool
	// Guest is set if Self is a guest ticket, and the disk will be thrown away. A change then succeeds only on a majority.
	Guest bool
}

// strict also holds for a guest whose ticket has ended, or it would go on reading its cache as if the members were only offline.
func (cfg *Config) strict() bool {
	return cfg.Roster.Settings().Strict || cfg.Guest && cfg.Roster.Guests().Check(cfg.Self.ID()) != nil
}

func (cfg *Config) demoted() bool {
	self, _ := cfg.Roster.Lookup(cfg.Self.ID())
	return self.Role < member.Writer
}

func (cfg *Config) canWrite() bool { return cfg.Keys.First().Write != block.Secret{} }

func (cfg *Config) sealer() pkb.Writer {
	return pkb.Writer{Volume: cfg.Roster.Volume(), Member: cfg.Self.Key, Keys: cfg.Keys.Current(), Rand: cfg.Rand}
}

// sign signs this node's own versions, which it then needn't verify.
func (cfg *Config) sign(versions ...pkb.Unsigned) []*pkb.Version {
	signed := cfg.sealer().Sign(versions...)
	for _, v := range signed {
		cfg.DHT.Trust(v)
	}
	return signed
}

var errStrict = errs.New(errs.Unreachable, "too few replicas are online for a strict volume")

var errGuest = errs.New(errs.Unreachable, "too few replicas are online, and a guest writes only to a majority")

func errNoMajority(id pkb.ID) error {
	return errs.New(errs.Unreachable, "too few replicas of inode %s are online", id)
}

// unlessFull passes over a full disk, for writes that only fill a cache or that reads can do without.
func unlessFull(err error) error {
	if errs.KindOf(err) == errs.NoSpace {
		return nil
	}
	return err
}

// sortedIDs returns ids in order, once each.
func sortedIDs(ids []pkb.ID) []pkb.ID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), pkb.ID.Compare))
}

// lockAll locks inodes in the order of their IDs, or none if it fails. Its result may be called twice.
func lockAll(ctx context.Context, locks *syncutil.Locks[pkb.ID], ids []pkb.ID) (unlockAll func(), err error) {
	var unlocks []func()
	unlockAll = func() {
		for _, unlock := range unlocks {
			unlock()
		}
		unlocks = nil
	}
	for _, id := range sortedIDs(ids) {
		unlock, err := locks.Lock(ctx, id)
		if err != nil {
			unlockAll()
			return nil, err
		}
		unlocks = append(unlocks, unlock)
	}
	return unlockAll, nil
}
