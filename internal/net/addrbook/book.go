// Package addrbook knows where members can be dialled, and which addresses this
// node advertises. It sends nothing, and imports only netaddr, member and leaves.
package addrbook

import (
	"bytes"
	"log/slog"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/block"
	"p2pfs/internal/member"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// maxHints is how many peers' hints are kept, the most recently used.
const maxHints = 4096

// record is stored in store.Addresses under a member's ID. It says where the member last answered a dial.
type record struct {
	Format uint64   `cbor:"1,keyasint"`
	Addrs  [][]byte `cbor:"2,keyasint"`
}

// Book combines the sources of a peer's addresses: its profile, libp2p's peerstore,
// hints from third parties, and the last successful dial. It is safe for concurrent use.
type Book struct {
	roster    *member.Roster
	store     store.Store
	peerstore peerstore.AddrBook
	log       *slog.Logger
	hints     *lru.Cache[member.ID, []ma.Multiaddr]
}

// New returns a book without hints.
func New(roster *member.Roster, st store.Store, peers peerstore.AddrBook, log *slog.Logger) *Book {
	hints, _ := lru.New[member.ID, []ma.Multiaddr](maxHints) // fails only for a size below 1
	return &Book{roster, st, peers, log, hints}
}

// Hint notes the dialable ones of some addresses that a third party gave for id.
func (b *Book) Hint(id member.ID, addrs ...ma.Multiaddr) {
	if addrs = ma.FilterAddrs(addrs, netaddr.Dialable); len(addrs) > 0 {
		old, _ := b.hints.Peek(id)
		b.hints.Add(id, netaddr.Limit(netaddr.Unique(addrs, old)))
	}
}

// HasHint reports whether a hint for id is kept.
func (b *Book) HasHint(id member.ID) bool { return b.hints.Contains(id) }

// Advertised returns what a member says of itself, in its profile or on a connection, and what kad-dht found.
func (b *Book) Advertised(id member.ID) []ma.Multiaddr {
	m, _ := b.roster.Lookup(id)
	return netaddr.Unique(netaddr.Parse(m.Addrs...), ma.FilterAddrs(b.peerstore.Addrs(id.Peer()), netaddr.Dialable))
}

// All returns every address at which id is worth trying.
func (b *Book) All(id member.ID) []ma.Multiaddr {
	hints, _ := b.hints.Get(id)
	return netaddr.Unique(b.Advertised(id), hints, b.LastDialled(id))
}

// LastDialled returns where id last answered a dial, in this run or an earlier one.
func (b *Book) LastDialled(id member.ID) []ma.Multiaddr {
	var last record
	if raw, err := b.store.Get(store.Addresses.Key(id[:])); err == nil && raw != nil {
		_ = wire.Decode(raw, &last) // there are other sources
	}
	return netaddr.Parse(last.Addrs...)
}

// Record returns the key and value to store so that LastDialled returns addrs.
func Record(id member.ID, addrs ...ma.Multiaddr) (key, value []byte) {
	return store.Addresses.Key(id[:]), wire.Encode(record{block.BaseFormat, netaddr.Bytes(addrs)})
}

// Dialled records that id answered at addr. The record isn't worth an fsync.
func (b *Book) Dialled(id member.ID, addr ma.Multiaddr) {
	if m, _ := b.roster.Lookup(id); m.Guest() {
		return
	}
	// Host names are kept, since a name outlasts its IP address.
	names := ma.FilterAddrs(b.LastDialled(id), func(old ma.Multiaddr) bool { return !netaddr.IsIP(old) })
	key, value := Record(id, netaddr.Unique([]ma.Multiaddr{addr}, names)...)
	old, err := b.store.Get(key)
	if err == nil && !bytes.Equal(old, value) {
		var batch store.Batch
		batch.Set(key, value)
		if err = b.store.Apply(&batch); err == nil {
			err = b.store.Flush()
		}
	}
	if err != nil {
		b.log.Warn("can't remember a member's address", "member", id, "err", err)
	}
}
