//go:build !linux && !darwin

package treecopy

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"p2pfs/internal/pathfs"
)

const noFollow = 0

func addSystemInfo(*entry, fs.FileInfo) {}

func nextData(_ *os.File, offset, size int64) (start, end int64, err error) { return offset, size, nil }

func makeSpecial(string, pathfs.Node) error { return errors.ErrUnsupported }

func hardLink(path, to string) error { return os.Link(path, to) }

// setTimes leaves a symlink alone, as it would be followed.
func setTimes(path string, atime, mtime time.Time) error {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() == fs.ModeSymlink {
		return err
	}
	return os.Chtimes(path, atime, mtime)
}

// renameNew fails if something has the new name.
func renameNew(from, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return fs.ErrExist
	}
	return os.Rename(from, to)
}

func readXattrs(string, func(string)) (map[string][]byte, error) { return nil, nil }

func setXattr(string, string, []byte) error { return errors.ErrUnsupported }
