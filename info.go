package p2pfs

import (
	"io/fs"

	"p2pfs/internal/pathfs"
)

func fileInfo(op, name string, info pathfs.Info, err error) (fs.FileInfo, error) {
	if err != nil {
		return nil, pathfs.PathError(op, name, err)
	}
	return info.FileInfo(), nil
}

// dirEntry has its name and its type even if the rest couldn't be read.
type dirEntry struct{ pathfs.Result }

func (e dirEntry) Name() string      { return e.Result.Info.Name }
func (e dirEntry) IsDir() bool       { return e.Type().IsDir() }
func (e dirEntry) Type() fs.FileMode { return e.Result.Info.Mode.Type() }
func (e dirEntry) String() string    { return fs.FormatDirEntry(e) }

func (e dirEntry) Info() (fs.FileInfo, error) {
	return fileInfo("lstat", e.Name(), e.Result.Info, e.Err)
}
