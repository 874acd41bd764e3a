package inode

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/inode/btree"
	"p2pfs/internal/wire"
)

// MaxName is the longest name, in bytes.
const MaxName = 255

// Entry is what a name in a directory stands for. The change that added it
// wrote the inode too, so a version of the inode that doesn't cover the entry's
// dot is older than the name.
type Entry struct {
	ID   pkb.ID `cbor:"1,keyasint"`
	Type uint32 `cbor:"2,keyasint"`
	// Carried is set if resolving a conflict gave it this name, so that it may be Resurrected.
	Carried bool `cbor:"3,keyasint,omitempty"`
	// Database is set if the file may have companions, whose names a listing has to add.
	Database bool `cbor:"4,keyasint,omitempty"`
}

func entriesOf(it btree.Item) (Facts[Entry], error) {
	if e, ok := plainEntry(it.Value); ok {
		return Facts[Entry]{e}, nil
	}
	if len(it.Value) == 0 {
		return nil, nil
	}
	return decodeEntries(it.Value)
}

func decodeEntries(data []byte) (named Facts[Entry], err error) {
	err = wire.Decode(data, &named)
	return named, err
}

// plainEntry reads a name's entries if there is just one, with only an ID and a type.
// Nearly all names are like that, and every lookup and listing reads them anew.
func plainEntry(data []byte) (e Fact[Entry], ok bool) {
	const oneFact, idKey, typeKey = "\x81", "\xa2\x01\x58\x20", 2
	data, one := bytes.CutPrefix(data, []byte(oneFact))
	stamp, value, stamped := cutStamp(data)
	rest, keyed := bytes.CutPrefix(value, []byte(idKey))
	if !one || !stamped || !keyed || len(rest) <= len(pkb.ID{}) || rest[len(pkb.ID{})] != typeKey {
		return e, false
	}
	kind, end, ok := wire.CutUint(rest[len(pkb.ID{})+1:])
	return Fact[Entry]{stamp, Entry{ID: pkb.ID(rest), Type: uint32(kind)}, value}, ok && len(end) == 0 && kind <= math.MaxUint32
}

// Named returns the entries for a name. The latest holds it.
func (n *Inode) Named(ctx context.Context, io IO, name string) (Facts[Entry], error) {
	it, err := n.Entries.Get(ctx, io, name)
	if err != nil {
		return nil, err
	}
	return entriesOf(it)
}

// SetNamed replaces the entries for a name.
func (n *Inode) SetNamed(name string, named Facts[Entry]) {
	n.Entries = n.Entries.With(n.entryChange(name, named))
}

// entryChange returns the change that gives a name some entries, and brings Clashes and Databases up to date for it.
func (n *Inode) entryChange(name string, named Facts[Entry]) btree.Item {
	n.Databases = n.Databases || slices.ContainsFunc(named, func(e Fact[Entry]) bool { return e.Value.Database })
	clash := slices.ContainsFunc(named, func(e Fact[Entry]) bool { return e.Value.ID != named[0].Value.ID })
	switch i, listed := slices.BinarySearch(n.Clashes, name); {
	case clash && !listed:
		n.Clashes = slices.Insert(slices.Clip(n.Clashes), i, name)
	case listed && !clash:
		n.Clashes = slices.Concat(n.Clashes[:i], n.Clashes[i+1:])
	}
	if len(named) == 0 {
		return btree.Item{Key: name}
	}
	return btree.Item{Key: name, Value: wire.Encode(named)}
}

// Listed is a name with its entries.
type Listed struct {
	Name  string
	Named Facts[Entry]
}

// List returns up to limit names that sort after the given one.
func (n *Inode) List(ctx context.Context, io IO, after string, limit int) ([]Listed, error) {
	var out []Listed
	var bad error
	err := n.Entries.Scan(ctx, io, after, func(it btree.Item) bool {
		var named Facts[Entry]
		if named, bad = entriesOf(it); len(named) > 0 {
			out = append(out, Listed{it.Key, named})
		}
		return bad == nil && len(out) < limit
	})
	return out, cmp.Or(err, bad)
}

// Empty reports whether a directory has no names.
func (n *Inode) Empty(ctx context.Context, io IO) (bool, error) {
	first, err := n.List(ctx, io, "", 1)
	return len(first) == 0, err
}

// encodedDir is in every stored entry of a directory. Looking for it spares each stat the decoding of the others.
var encodedDir = wire.Encode(TypeDir)

// DirLinks returns a directory's link count. For one that has outgrown its inode, or has
// twins, that is 1, which tells find and its kin that it says nothing of subdirectories.
func (n *Inode) DirLinks() uint32 {
	switch {
	case n.Deleted() && !n.Unresolved():
		return 0
	case n.Entries.Root != nil || len(n.Entries.Recent) > recentEntries || len(n.Twins) > 0:
		return 1
	}
	count := uint32(2)
	for _, it := range n.Entries.Recent {
		if !bytes.Contains(it.Value, encodedDir) {
			continue
		}
		if named, _ := entriesOf(it); named.Latest().Type == TypeDir { // a listing reports what doesn't parse
			count++
		}
	}
	return count
}

// Relist replaces all of a directory's entries.
func (n *Inode) Relist(entries map[string]Facts[Entry]) {
	var items []btree.Item
	n.Clashes = nil
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		items = append(items, n.entryChange(name, entries[name]))
	}
	n.Entries = btree.Map{}.With(items...)
}
