package store

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"p2pfs/internal/errs"
)

const memTableSize = 8 << 20

// Open opens the store in dir, and makes it if there is none. Records and the
// blob index are a pebble database in dir/index, and blobs lie in dir/packs.
func Open(dir string) (Store, error) {
	d, err := open(osFiles{vfs.Default}, dir, memTableSize, packSize)
	if err != nil {
		return nil, errs.New(kindOf(err), "the store in %s: %w", dir, err)
	}
	return d, nil
}

func open(files fileSystem, dir string, memTable uint64, packLimit int64) (*disk, error) {
	d := &disk{
		fs: files, dir: dir,
		wal:   &walFS{FS: files},
		packs: newPacks(files, files.PathJoin(dir, "packs"), packLimit),
		pacer: &pacer{limit: int64(memTable), failures: make(chan error, 1)},
		reads: make(chan struct{}, maxReads),
		stop:  make(chan struct{}),
	}
	if free, err := d.free(); err == nil && free < openReserve {
		return nil, errFull(free)
	}
	var err error
	if d.db, err = d.openIndex(memTable); err != nil {
		return nil, err
	}
	if err := errors.Join(d.wal.err(), d.findPacks()); err != nil {
		return nil, errors.Join(err, d.db.Close())
	}
	_ = d.sweep()
	d.busy.Go(d.sweepLoop)
	return d, nil
}

// openIndex gives up if pebble can't write its log out to a table, which it
// would try for ever. Should that succeed later, the database is closed.
func (d *disk) openIndex(memTable uint64) (*pebble.DB, error) {
	type result struct {
		db  *pebble.DB
		err error
	}
	opened := make(chan result, 1)
	go func() {
		db, err := pebble.Open(d.indexDir(), d.options(memTable))
		opened <- result{db, err}
	}()
	select {
	case r := <-opened:
		return r.db, r.err
	case err := <-d.pacer.failures:
		go func() {
			if r := <-opened; r.err == nil {
				_ = r.db.Close()
			}
		}()
		return nil, err
	}
}

func (d *disk) options(memTable uint64) *pebble.Options {
	opts := &pebble.Options{
		FS:                 d.wal,
		FormatMajorVersion: pebbleFormat,
		CacheSize:          16<<20 + 2*memTableSize, // memtables count against the cache
		MemTableSize:       memTable,
		// Out of reach, so that only the pacer holds writers back.
		MemTableStopWritesThreshold: 1 << 20,
		L0StopWritesThreshold:       1 << 20,
		MaxOpenFiles:                128,
		Logger:                      quiet{},
		EventListener: &pebble.EventListener{
			// The read that meets damage fails. By default the process would end.
			DataCorruption:  func(pebble.DataCorruptionInfo) {},
			BackgroundError: func(error) { d.wal.retrying.Store(true) },
			FlushBegin:      d.pacer.begin,
			FlushEnd:        d.pacer.end,
		},
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // deeper levels inherit it
	return opts
}

// findPacks queues each pack that may hold dead bytes, and picks a number for
// the next that neither a file nor the index has.
func (d *disk) findPacks() error {
	numbers, err := d.packs.list()
	if err != nil {
		return err
	}
	for _, n := range numbers {
		d.packs.next = max(d.packs.next, n+1)
		tidy, err := d.get(packKey(tidyPrefix, n))
		if err != nil {
			return err
		}
		if tidy == nil {
			d.packs.soil(n)
		}
	}
	it, err := d.db.NewIter(&pebble.IterOptions{LowerBound: []byte{extentPrefix}, UpperBound: []byte{extentPrefix + 1}})
	if err != nil {
		return err
	}
	if it.Last() {
		var last extent
		last, err = decodeExtent(it.Key()[1:])
		d.packs.next = max(d.packs.next, last.pack+1)
	}
	return errors.Join(err, it.Close())
}

// quiet drops pebble's log: what matters of it reaches callers as errors.
type quiet struct{}

func (quiet) Infof(string, ...any)  {}
func (quiet) Errorf(string, ...any) {}

// Fatalf must not return.
func (quiet) Fatalf(format string, args ...any) { panic("store: " + fmt.Sprintf(format, args...)) }
