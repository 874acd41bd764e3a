package home

import (
	"errors"
	"io/fs"
	"os"
)

// Record is a small file of the home, which one part of the node reads and replaces whole. It may be used beside the home's methods.
type Record struct {
	dir  Dir
	name string
}

// WebDAV returns the record of the WebDAV server's settings and password.
func (h *Home) WebDAV() Record { return Record{h.Dir, webdavFile} }

// Links returns the record of the share links.
func (h *Home) Links() Record { return Record{h.Dir, linksFile} }

// String returns the file's path.
func (r Record) String() string { return r.dir.path(r.name) }

// Read returns nil if there is no such file.
func (r Record) Read() ([]byte, error) {
	data, err := os.ReadFile(r.String())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// Write replaces the file, or with nil removes it.
func (r Record) Write(data []byte) (err error) {
	if data != nil {
		err = replace(r.String(), data)
	} else if exists(r.String()) {
		if err = os.Remove(r.String()); err == nil {
			err = syncDir(string(r.dir))
		}
	}
	if err != nil {
		return r.dir.unusable(err)
	}
	return nil
}
