package store

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"runtime"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"p2pfs/internal/errs"
)

// fileSystem is all that a store on disk asks of the machine.
type fileSystem interface {
	vfs.FS
	// punch gives a range's space back, or fails with errors.ErrUnsupported.
	punch(f vfs.File, off, size int64) error
	truncate(name string, size int64) error
	// allocate makes a file that takes size bytes of the disk.
	allocate(name string, size int64) error
}

// osFiles is the real file system, with all that is made kept to its owner.
type osFiles struct{ vfs.FS }

func (osFiles) truncate(name string, size int64) error { return os.Truncate(name, size) }

func (osFiles) allocate(name string, size int64) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err = reserve(f, size); errors.Is(err, errors.ErrUnsupported) {
		_, err = io.CopyN(f, rand.NewChaCha8([32]byte{}), size) // zeros might be compressed
	}
	return errors.Join(err, f.Close())
}

func (o osFiles) MkdirAll(dir string, _ os.FileMode) error { return o.FS.MkdirAll(dir, 0o700) }

func (o osFiles) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := o.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	restrict(name)
	return f, nil
}

func (o osFiles) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := o.FS.OpenReadWrite(name, category, opts...)
	if err == nil {
		restrict(name)
	}
	return f, err
}

func (o osFiles) Lock(name string) (io.Closer, error) {
	lock, err := o.FS.Lock(name)
	if err != nil {
		return nil, errs.New(kindOf(err), "can't lock it; stop any other p2pfs that uses it: %w", err)
	}
	restrict(name)
	return lock, nil
}

// restrict ignores a refusal, which comes from a disk that has no modes, such as exFAT.
func restrict(name string) { _ = os.Chmod(name, 0o600) }

func syncDir(fs vfs.FS, name string) error {
	dir, err := fs.OpenDir(name)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func kindOf(err error) errs.Kind {
	const handleDiskFull, diskFull = 39, 112 // Windows' codes
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case errno == syscall.ENOSPC, errno == syscall.EDQUOT,
		runtime.GOOS == "windows" && (errno == handleDiskFull || errno == diskFull):
		return errs.NoSpace
	case pebble.IsCorruptionError(err):
		return errs.Corrupt
	}
	return errs.KindOf(err)
}

// failure gives an error of the disk or of pebble its kind. It keeps nil.
func failure(err error) error {
	if err == nil {
		return nil
	}
	return errs.New(kindOf(err), "store: %w", err)
}
