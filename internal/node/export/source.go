package export

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/internal/wire"
)

// source is the volume as some stores have it together. A bad copy counts as none.
type source struct {
	stores      []store.Reader
	storeDirs   []string // of each store
	journals    []map[pkb.ID]*pkb.Version
	roster      *member.Roster
	signatures  *pkb.Verifier
	keys        block.Keyring
	top         pkb.ID
	keyReplaced bool
	nodes       btree.Cache
}

func openSource(volume member.ID, key member.Identity, stores []store.Reader, dirs []string) (*source, error) {
	roster, err := member.OpenRoster(store.NewMemory(), volume)
	if err != nil {
		return nil, err
	}
	s := &source{stores: stores, storeDirs: dirs, roster: roster, nodes: btree.NewCache()}
	var all [][]byte
	for i, st := range stores {
		var records [][]byte
		if err := store.Roster.Each(st, func(_, record []byte) error {
			records = append(records, bytes.Clone(record))
			return nil
		}); err != nil {
			return nil, err
		}
		own, _ := member.OpenRoster(store.NewMemory(), volume) // an empty store can't fail
		salvaged, _ := st.Get(store.Salvaged.Key())
		if own.Import(records) != nil && len(own.Export()) == 0 && salvaged == nil {
			return nil, errs.New(errs.Denied, "%s belongs to another volume than the key, which is for %s", dirs[i], volume)
		}
		unsent, err := journal.Versions(st)
		if err != nil {
			return nil, err
		}
		all, s.journals = append(all, records...), append(s.journals, unsent)
	}
	_ = roster.Import(all) // the records give only members' names, and later keys
	if s.keys, err = roster.Keyring(key); err != nil {
		return nil, err
	}
	if len(s.keys) == 0 {
		return nil, errs.New(errs.Denied, "none of these homes has heard of this recovery key: add one that was online since it was made, or use the key that it replaced")
	}
	s.signatures = pkb.NewVerifier(roster.Volume())
	s.keyReplaced = roster.CheckRecoveryKey(key.ID()) != nil
	s.top = member.RootKey(s.keys[0]).ID()
	return s, nil
}

func (s *source) io() inode.IO { return inode.IO{Blocks: s, Cache: s.nodes} }

// Get implements btree.Blocks.
func (s *source) Get(_ context.Context, ref chb.Ref) (chb.Opened, error) {
	for _, st := range s.stores {
		if data, _ := st.Blob(ref.ID); data != nil && chb.Verify(ref.ID, data) == nil {
			return chb.OpenWithLinks(ref, data)
		}
	}
	return chb.Opened{}, errs.New(errs.Unreachable, "no home has block %s", ref.ID)
}

// Put implements btree.Blocks. Reading and merging never call it.
func (*source) Put([]byte, []chb.ID) chb.Ref { panic("export: a block was written") }

// versions returns an inode's siblings. History stands in if the current ones don't reach need.
func (s *source) versions(id pkb.ID, need pkb.Dot) (found pkb.Siblings) {
	take := func(raw []byte) {
		if v, err := pkb.Parse(raw); err == nil && v.ID == id && !found.Accounts(v) && s.signatures.Verify(v) == nil {
			found, _ = found.Add(v)
		}
	}
	for i, st := range s.stores {
		// A journal's version may be unsigned yet. That it decrypts shows that a member made it.
		if v := s.journals[i][id]; v != nil {
			found, _ = found.Add(v)
		}
		var raws [][]byte
		if record, _ := st.Get(store.Versions.Key(id[:])); record != nil && wire.Decode(record, &raws) == nil {
			for _, raw := range raws {
				take(raw)
			}
		}
	}
	if len(found) > 0 && found.Vector().Covers(need) {
		return found
	}
	first, last := blockstore.PastKey(id, pkb.Hash{}), blockstore.PastKey(id, pkb.Hash(bytes.Repeat([]byte{0xff}, len(pkb.Hash{}))))
	for _, st := range s.stores {
		_ = st.Scan(store.PastVersions.Key(first[:]), store.PastVersions.Key(last[:]), func(_, raw []byte) bool { // the caller reports what is lacking
			take(bytes.Clone(raw))
			return true
		})
	}
	return found
}

// inode returns an inode with its siblings merged, or nil. With an error, it may return the latest ones alone.
func (s *source) inode(ctx context.Context, id pkb.ID, need pkb.Dot) (merged *inode.Inode, failed error) {
	for _, v := range s.versions(id, need) {
		body, err := v.Open(s.keys)
		if err == nil && len(body) == 0 { // an actor's count of its runs
			return nil, nil
		}
		var n *inode.Inode
		if err == nil {
			n, err = inode.Decode(v.Header, body)
		}
		if err == nil && merged != nil {
			n, err = inode.Merge(ctx, s.io(), merged, n)
		}
		if err != nil {
			failed = err
			continue
		}
		merged = n
	}
	return merged, failed
}

// all returns every inode that is in a journal or held as a replica. One that is only cached may have been collected since.
func (s *source) all() ([]pkb.ID, error) {
	ids := map[pkb.ID]bool{}
	for i, st := range s.stores {
		for id := range s.journals[i] {
			ids[id] = true
		}
		if err := store.Versions.Each(st, func(id, _ []byte) error {
			cached, err := st.Get(store.Cached.Key([]byte{byte(blockstore.PKB)}, id))
			if cached == nil {
				ids[pkb.ID(id)] = true
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	return slices.SortedFunc(maps.Keys(ids), pkb.ID.Compare), nil
}

func (s *source) writerName(actor pkb.Actor) string {
	return vfs.Config{Roster: s.roster}.WriterName(actor)
}
