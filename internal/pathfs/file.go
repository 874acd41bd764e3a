package pathfs

import (
	"context"
	"io"

	"p2pfs/internal/errs"
)

// ref is a handle at a backend.
type ref struct {
	backend backend
	handle  uint64
}

// ask makes a request to the handle.
func (h ref) ask(ctx context.Context, r request) (out reply, err error) {
	if r.Handle = h.handle; len(r.Path) > MaxPath || len(r.Name) > MaxPath {
		err = errs.NameTooLong
	} else if len(r.data) > MaxIO {
		err = errs.ValueTooBig
	} else if err = ctx.Err(); err == nil {
		out, err = h.backend.call(ctx, &r)
	}
	if endsWork(err) && ctx.Err() != nil {
		err = ctx.Err() // another process can't tell a deadline from a cancellation
	}
	return out, failureOf(err).err()
}

// do is ask for a request that has no answer.
func (h ref) do(ctx context.Context, r request) error {
	_, err := h.ask(ctx, r)
	return err
}

func (h ref) release() error { return h.do(context.Background(), request{Op: opClose}) }

// writer is what a File and a Draft have in common.
type writer struct{ ref }

// WriteAt copies p to an offset. A file that was opened with os.O_APPEND gets it at its end
// instead, after what any other machine has appended.
func (w writer) WriteAt(ctx context.Context, p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		piece := p[n:min(n+MaxIO, len(p))]
		if err := w.do(ctx, request{Op: opWrite, Offset: offset + int64(n), data: piece}); err != nil {
			return n, err
		}
		n += len(piece)
	}
	return n, nil
}

// Truncate sets the size. What it adds is a hole.
func (w writer) Truncate(ctx context.Context, size int64) error {
	return w.do(ctx, request{Op: opTruncate, Offset: size})
}

// Draft is the content of a file that is yet to be put. Nobody else can see it, it needs little memory, and it lasts
// until Close however long that takes. What is never written, and long runs of zeros, are holes. It is safe for concurrent use.
type Draft struct{ writer }

// Close ends the draft. If it hasn't been put, it leaves nothing.
func (d *Draft) Close() error { return d.release() }

// File is an open file. It works after its rename or removal, and is safe for concurrent use.
type File struct {
	writer
	// Opened is what Stat would have returned at the open.
	Opened Info
}

// ReadAt is io.ReaderAt's. Reads in sequence fetch ahead.
func (f *File) ReadAt(ctx context.Context, p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		piece := p[n:min(n+MaxIO, len(p))]
		out, err := f.ask(ctx, request{Op: opRead, Offset: offset + int64(n), Count: len(piece), into: piece})
		if err != nil {
			return n, err
		} else if n += len(out.data); len(out.data) < len(piece) {
			return n, io.EOF
		}
	}
	return n, nil
}

// Reader returns the bytes up to the size at the open, to be read under ctx. Each Read is a request.
func (f *File) Reader(ctx context.Context) *io.SectionReader {
	return io.NewSectionReader(readerAt(func(p []byte, offset int64) (int, error) { return f.ReadAt(ctx, p, offset) }), 0, f.Opened.Size)
}

type readerAt func([]byte, int64) (int, error)

func (read readerAt) ReadAt(p []byte, offset int64) (int, error) { return read(p, offset) }

// NextData returns the first run of bytes at or after an offset that is no hole. If there is none, it returns io.EOF.
func (f *File) NextData(ctx context.Context, offset int64) (start, end int64, err error) {
	data, err := f.ask(ctx, request{Op: opSeek, Offset: offset})
	if errs.KindOf(err) == errs.NoData {
		return 0, 0, io.EOF
	} else if err != nil {
		return 0, 0, err
	}
	hole, err := f.ask(ctx, request{Op: opSeek, Offset: data.Offset, Hole: true})
	return data.Offset, hole.Offset, err
}

// Stat returns the current attributes, or those of the version that OpenVersion opened.
func (f *File) Stat(ctx context.Context) (Info, error) {
	out, err := f.ask(ctx, request{Op: opStat})
	return out.Info, err
}

// SetAttr is fchmod, fchown and futimens.
func (f *File) SetAttr(ctx context.Context, c Change) error {
	return f.do(ctx, request{Op: opSetAttr, Change: &c})
}

// Sync is fsync. As in a mount, it succeeds on a degraded node too; FS.Sync tells the difference.
func (f *File) Sync(ctx context.Context) error { return f.do(ctx, request{Op: opSync}) }

// Lock takes, changes or drops this open file's lock, and waits for it until ctx ends. The lock is on the
// whole file, and holds among all nodes, against flock and fcntl alike. Taking it brings the file up to date, and
// dropping it publishes the file. As with flock, a lock of another kind is dropped first, even if the call then fails.
// Asking for the kind that it has fails with ErrLockLost if that has been lost.
func (f *File) Lock(ctx context.Context, kind LockKind) error {
	return f.do(ctx, request{Op: opLock, Lock: kind, Wait: kind != Unlocked})
}

// TryLock is Lock, but fails with errs.WouldBlock instead of waiting.
func (f *File) TryLock(ctx context.Context, kind LockKind) error {
	return f.do(ctx, request{Op: opLock, Lock: kind})
}

// Close returns once other nodes would see what was written. It drops the lock, and interrupts the file's calls.
func (f *File) Close() error { return f.release() }
