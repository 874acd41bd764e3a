package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/block/blockkind"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// checkedAtOpen is how many bytes of tables are verified before a store is used. Damage in others shows when they are read.
const checkedAtOpen = 1 << 30

func openTable(files vfs.FS, name string) (*sstable.Reader, error) {
	f, err := files.Open(name)
	if err != nil {
		return nil, err
	}
	readable, err := sstable.NewSimpleReadable(f)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	var opts pebble.Options
	opts.EnsureDefaults()
	r, err := sstable.NewReader(context.Background(), readable, opts.MakeReaderOptions())
	if err != nil {
		return nil, errors.Join(err, readable.Close())
	}
	return r, nil
}

// checkTables verifies the checksums of db's tables, until it has read limit bytes.
func checkTables(files vfs.FS, dir string, db *pebble.DB, limit uint64) error {
	levels, err := db.SSTables()
	var read uint64
	for _, t := range slices.Concat(levels...) {
		if read += t.Size; err != nil || read > limit {
			break
		}
		name := t.BackingSSTNum.String() + ".sst"
		r, failed := openTable(files, files.PathJoin(dir, name))
		if failed == nil {
			failed = cmp.Or(r.ValidateBlockChecksums(), r.Close())
		}
		if failed != nil && !errors.Is(failed, fs.ErrNotExist) { // a compaction has replaced it
			err = fmt.Errorf("%s: %w", name, failed)
		}
	}
	return err
}

// cursor walks what can be read of one table.
type cursor struct {
	iter       sstable.Iterator
	starts     [][]byte // the least key that each block but the first may have
	key, value []byte
	sequence   uint64
	deleted    bool
}

func blockStarts(r *sstable.Reader) (starts [][]byte) {
	layout, err := r.Layout()
	if err != nil {
		return nil
	}
	for _, handle := range layout.Index {
		buffer, err := r.BlockReader().Read(context.Background(), block.NoReadEnv, nil, handle, blockkind.Index, colblk.InitIndexBlockMetadata)
		if err != nil {
			continue
		}
		var index colblk.IndexIter
		_ = index.InitHandle(r.Comparer, buffer, sstable.NoTransforms) // it only keeps its arguments
		for more := index.First(); more; more = index.Next() {
			starts = append(starts, append(bytes.Clone(index.Separator()), 0))
		}
		_ = index.Close()
	}
	return starts
}

// advance goes to the next key that can be read, and reports whether there is one.
func (c *cursor) advance() bool {
	next := c.iter.Next
	if c.key == nil {
		next = c.iter.First
	}
	for kv := next(); ; kv, c.starts = c.iter.SeekGE(c.starts[0], 0), c.starts[1:] {
		if kv != nil {
			value, _, _ := kv.Value(nil) // only values outside the block can fail, and the store has none
			c.key, c.value, c.sequence = append(c.key[:0], kv.K.UserKey...), value, uint64(kv.SeqNum())
			c.deleted = kv.Kind() != pebble.InternalKeyKindSet && kv.Kind() != pebble.InternalKeyKindSetWithDelete
			return true
		}
		for len(c.starts) > 0 && bytes.Compare(c.starts[0], c.key) <= 0 {
			c.starts = c.starts[1:]
		}
		if c.iter.Error() == nil || len(c.starts) == 0 {
			return false
		}
	}
}

// mergeTables visits, in order, the latest value of each key that can be read from the tables in dir.
func mergeTables(files vfs.FS, dir string, visit func(key, value []byte) error) error {
	names, err := withSuffix(files, dir, ".sst")
	if err != nil {
		return err
	}
	var queue []*cursor // by key, and then the latest first
	requeue := func(c *cursor) {
		if c.advance() {
			i, _ := slices.BinarySearchFunc(queue, c, func(a, b *cursor) int {
				return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(b.sequence, a.sequence))
			})
			queue = slices.Insert(queue, i, c)
		}
	}
	for _, name := range names {
		r, err := openTable(files, files.PathJoin(dir, name))
		if isDamage(err) {
			continue
		} else if err != nil {
			return err
		}
		defer r.Close()
		if iter, err := r.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles); err == nil {
			defer iter.Close()
			requeue(&cursor{iter: iter, starts: blockStarts(r)})
		}
	}
	for last := []byte(nil); len(queue) > 0; {
		c := queue[0]
		if queue = slices.Delete(queue, 0, 1); !c.deleted && !bytes.Equal(c.key, last) {
			if err := visit(c.key, c.value); err != nil {
				return err
			}
		}
		last = append(last[:0], c.key...)
		requeue(c)
	}
	return nil
}
