package store

import (
	"cmp"
	"slices"
)

// Space is the first byte of a record's key. All are listed here so that no two
// parts of a node share one; docs/format.md gives their contents.
type Space byte

// The spaces.
const (
	Roster       Space = 'm' // signed membership records
	Sightings    Space = 'O' // when this node first saw each order among those
	Invites      Space = 'i' // open invitations
	Addresses    Space = 'a' // where members were last reached
	Table        Space = 't' // the placement table
	Raft         Space = 'r' // the log that agrees on tables
	Versions     Space = 'v' // the siblings of each PKB that is held or cached
	ReplicaPKB   Space = 'p'
	ReplicaCHB   Space = 'c'
	PastVersions Space = 'o' // versions that have been replaced
	ReplicaPast  Space = 'b'
	Swept        Space = 'T' // deleted inodes that a collection has just dropped
	Watermarks   Space = 'g' // how far each member has caught up
	Collected    Space = 'n' // when this node last reclaimed space
	Cached       Space = 'h'
	CacheQueue   Space = 'q'
	JournalRefs  Space = 'k' // CHBs that the journal retains
	Trees        Space = 'P' // pinned trees
	PinnedSet    Space = 'Q' // their blocks
	Journal      Space = 'j'
	Drafts       Space = 'W' // private drafts whose CHBs may be in the journal, and that no version has adopted
	Seen         Space = 's' // the newest vector seen of each inode
	Unresolved   Space = 'u' // inodes that may have a conflict to resolve
	Unreviewed   Space = 'C' // replicas that have siblings, which this node hasn't checked for a conflict
	Actor        Space = 'w'
	Sessions     Space = 'l' // the clients that hold leases from this replica
	Generations  Space = 'y' // how far this disk and the others' have got
	Silences     Space = 'x' // how long members have been silent
	Presence     Space = 'A' // when members were last in sync, and who may have unsent changes
	Damaged      Space = 'D' // blocks whose copy here is bad
	Scrubbed     Space = 'S' // how far the scrub has got
	Salvaged     Space = 'V' // the index was rebuilt, and its records may not agree with each other yet
	Found        Space = 'F' // each blob that a rebuilt index has, until the blockstore has looked at it
	Unreadable   Space = 'U' // damaged inodes and journal entries that were set aside
	Losses       Space = 'L' // what damage has cost this node, until a repair
	RolledBack   Space = 'R' // former members whose late versions have been dropped
	PossibleLoss Space = 'B' // some data has lost too many replicas, and no repair has looked at it
	Seeds        Space = 'E' // local directories that blocks can be made from, and their files
	Seeded       Space = 'G' // where in those each CHB lies
	Unproven     Space = 'N' // CHBs from non-writers that no signed version is known to lead to
	Paused       Space = 'z'

	SearchPages    Space = 'I' // the search index, by range
	SearchSketches Space = 'J' // samples of files' content
	SearchHead     Space = 'K' // how far the search index has followed changes
)

// Key returns the key that is made of parts in this space.
func (s Space) Key(parts ...[]byte) []byte {
	key := append(make([]byte, 0, 48), byte(s))
	for _, part := range parts {
		key = append(key, part...)
	}
	return key
}

// Each is the function Each, for all records in the space.
func (s Space) Each(st Reader, visit func(key, value []byte) error) error {
	return Each(st, s.Key(), visit)
}

// Each calls visit for every record whose key has a prefix, with the rest of the key, and stops at
// the first error. The prefix must not end in 0xff. The arguments are valid only during the call.
func Each(st Reader, prefix []byte, visit func(key, value []byte) error) error {
	var failed error
	end := slices.Clone(prefix)
	end[len(end)-1]++
	err := st.Scan(prefix, end, func(key, value []byte) bool {
		failed = visit(key[len(prefix):], value)
		return failed == nil
	})
	return cmp.Or(failed, err)
}

// Put applies one record, and syncs.
func Put(st Store, key, value []byte) error {
	var b Batch
	b.Set(key, value)
	return Commit(st, &b)
}

// Commit applies a batch, and syncs.
func Commit(st Store, b *Batch) error {
	if err := st.Apply(b); err != nil {
		return err
	}
	return st.Sync()
}
