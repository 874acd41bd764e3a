package p2pfs

import (
	"io/fs"
	"strings"

	"p2pfs/internal/pathfs"
)

var _ interface {
	fs.StatFS
	fs.ReadDirFS
	fs.ReadFileFS
	fs.ReadLinkFS
} = (*Volume)(nil)

// checkName is fs.ValidPath, but lets through the names that aren't UTF-8, as a walk meets them.
func checkName(op, name string) error {
	if !fs.ValidPath(strings.ToValidUTF8(name, "?")) {
		return &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	return nil
}

// Open opens a file or a directory for reading. The result is a [*File].
func (v *Volume) Open(name string) (fs.File, error) {
	f, err := v.open(name)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (v *Volume) open(name string) (*File, error) {
	if err := checkName("open", name); err != nil {
		return nil, err
	}
	return v.OpenFile(name, 0, 0)
}

// Stat describes a file, or what a symlink leads to.
func (v *Volume) Stat(name string) (fs.FileInfo, error) {
	if err := checkName("stat", name); err != nil {
		return nil, err
	}
	info, err := v.view.Stat(background, name)
	return fileInfo("stat", name, info, err)
}

// Lstat describes a file, or a symlink itself.
func (v *Volume) Lstat(name string) (fs.FileInfo, error) {
	if err := checkName("lstat", name); err != nil {
		return nil, err
	}
	info, err := v.view.Lstat(background, name)
	return fileInfo("lstat", name, info, err)
}

// ReadLink returns a symlink's target.
func (v *Volume) ReadLink(name string) (string, error) {
	if err := checkName("readlink", name); err != nil {
		return "", err
	}
	target, err := v.view.ReadLink(background, name)
	return target, pathfs.PathError("readlink", name, err)
}

// ReadFile returns all of one version of a file, of under 2 GiB.
func (v *Volume) ReadFile(name string) ([]byte, error) {
	if err := checkName("read", name); err != nil {
		return nil, err
	}
	data, _, err := v.view.ReadFile(background, name)
	return data, pathfs.PathError("read", name, err)
}

// ReadDir returns a directory's entries, sorted by name.
func (v *Volume) ReadDir(name string) ([]fs.DirEntry, error) {
	f, err := v.open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.ReadDir(-1)
}
