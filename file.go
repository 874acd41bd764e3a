package p2pfs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"
	"syscall"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// File is an open file or directory, whose calls work as those of [os.File] do. It is safe for concurrent use.
// Each read and write is a request to the node, so buffer small ones. A volume can have 4,096 files open.
type File struct {
	name    string
	appends bool
	// One of these is set.
	file *pathfs.File
	dir  *pathfs.FS

	mu     sync.Mutex
	offset int64
	after  string // the last name that ReadDir has returned
}

// OpenFile opens a file with the flags of [os.OpenFile]. With [os.O_EXCL], only one machine can make it.
func (v *Volume) OpenFile(name string, flag int, perm fs.FileMode) (*File, error) {
	f := &File{name: name, appends: flag&os.O_APPEND != 0}
	var err error
	f.file, err = v.view.OpenFile(background, name, flag, perm&^pathfs.Umask)
	if errs.KindOf(err) == errs.IsDir && flag&(os.O_WRONLY|os.O_RDWR|os.O_CREATE|os.O_TRUNC) == 0 {
		f.dir, err = v.view.Sub(background, pathfs.Options{Dir: name})
	}
	if err != nil {
		return nil, pathfs.PathError("open", name, err)
	}
	return f, nil
}

// Create makes or empties a file, and opens it for reading and writing.
func (v *Volume) Create(name string) (*File, error) {
	return v.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// Name returns the name by which the file was opened.
func (f *File) Name() string { return f.name }

// regular makes a call that a directory refuses.
func (f *File) regular(op string, call func() error) error {
	if f.dir != nil {
		return f.refuse(op, syscall.EISDIR)
	}
	err := call()
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return pathfs.PathError(op, f.name, err)
}

func (f *File) refuse(op string, why error) error {
	return &fs.PathError{Op: op, Path: f.name, Err: why}
}

// ReadAt reads at an offset.
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, f.refuse("read", fs.ErrInvalid)
	}
	err = f.regular("read", func() (err error) {
		n, err = f.file.ReadAt(background, p, offset)
		return err
	})
	return n, err
}

// Read reads at the file's offset, and moves that on.
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// WriteAt writes at an offset. It refuses a file that was opened with [os.O_APPEND].
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if offset < 0 || f.appends {
		return 0, f.refuse("write", fs.ErrInvalid)
	}
	return f.write(p, offset)
}

func (f *File) write(p []byte, offset int64) (n int, err error) {
	err = f.regular("write", func() (err error) {
		n, err = f.file.WriteAt(background, p, offset)
		return err
	})
	return n, err
}

// Write writes at the file's offset, and moves that on. With [os.O_APPEND] it writes after
// what any machine has appended, and up to 1 MiB stays in one piece.
func (f *File) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.write(p, f.offset)
	if f.offset += int64(n); f.appends && err == nil {
		_, err = f.seek(0, io.SeekEnd)
	}
	return n, err
}

// Seek sets the file's offset. A directory can only go back to its start.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.seek(offset, whence)
}

func (f *File) seek(offset int64, whence int) (int64, error) {
	switch {
	case f.dir != nil && offset == 0 && whence == io.SeekStart:
		f.after = ""
	case f.dir != nil:
		return 0, f.refuse("seek", syscall.EISDIR)
	case whence == io.SeekCurrent:
		offset += f.offset
	case whence == io.SeekEnd:
		info, err := f.Stat()
		if err != nil {
			return 0, err
		}
		offset += info.Size()
	case whence != io.SeekStart:
		offset = -1
	}
	if offset < 0 {
		return 0, f.refuse("seek", fs.ErrInvalid)
	}
	f.offset = offset
	return offset, nil
}

// Truncate changes the file's size.
func (f *File) Truncate(size int64) error {
	return f.regular("truncate", func() error { return f.file.Truncate(background, size) })
}

// ReadDir returns a directory's next entries, sorted by name, as [fs.ReadDirFile] says.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	if f.dir == nil {
		return nil, f.refuse("readdir", syscall.ENOTDIR)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for n <= 0 || len(entries) < n {
		page, err := f.dir.ReadDir(background, ".", f.after, min(max(n-len(entries), 0), pathfs.MaxPage))
		if err != nil {
			return entries, pathfs.PathError("readdir", f.name, err)
		} else if len(page) == 0 {
			break
		}
		for _, entry := range page {
			entries, f.after = append(entries, dirEntry{entry}), entry.Info.Name
		}
	}
	if n > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, nil
}

// Stat describes the file as it is now.
func (f *File) Stat() (fs.FileInfo, error) {
	var info pathfs.Info
	var err error
	if f.dir != nil {
		info, err = f.dir.Stat(background, ".")
	} else {
		info, err = f.file.Stat(background)
	}
	info.Name = path.Base(f.name)
	return fileInfo("stat", f.name, info, err)
}

// Sync returns once the file and its name are on the disks of a majority of their
// replicas, or else of all that can be reached. [Volume.Sync] tells the two apart.
func (f *File) Sync() error {
	if f.dir == nil {
		return pathfs.PathError("sync", f.name, f.file.Sync(background))
	} else if err := f.dir.Sync(background); !errors.Is(err, ErrDegraded) {
		return pathfs.PathError("sync", f.name, err)
	}
	return nil
}

// Close drops the file's lock, and returns once other machines would see what was written. Check its error, as a write may fail only here.
func (f *File) Close() error {
	if f.dir != nil {
		return pathfs.PathError("close", f.name, f.dir.Close())
	}
	return pathfs.PathError("close", f.name, f.file.Close())
}

// LockKind is a lock that is shared or exclusive.
type LockKind uint8

// The kinds of lock.
const (
	Shared    = LockKind(pathfs.Shared)
	Exclusive = LockKind(pathfs.Exclusive)
)

// Lock locks the whole file, and waits for that until ctx ends. The lock is advisory, and holds on all machines, against
// flock and fcntl alike. Taking it brings the file up to date. As with flock, a lock of the other kind is dropped first.
func (f *File) Lock(ctx context.Context, kind LockKind) error {
	return f.lock(ctx, kind, (*pathfs.File).Lock)
}

// TryLock is Lock, but returns false if it would have to wait.
func (f *File) TryLock(kind LockKind) (bool, error) {
	err := f.lock(background, kind, (*pathfs.File).TryLock)
	if errors.Is(err, syscall.EAGAIN) {
		return false, nil
	}
	return err == nil, err
}

func (f *File) lock(ctx context.Context, kind LockKind, take func(*pathfs.File, context.Context, pathfs.LockKind) error) error {
	if kind != Shared && kind != Exclusive {
		return f.refuse("lock", fs.ErrInvalid)
	}
	return f.regular("lock", func() error { return take(f.file, ctx, pathfs.LockKind(kind)) })
}

// Unlock drops the lock. The next to take it sees what was written.
func (f *File) Unlock() error {
	return f.regular("unlock", func() error { return f.file.Lock(background, pathfs.Unlocked) })
}
