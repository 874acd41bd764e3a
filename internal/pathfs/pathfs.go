// Package pathfs is the volume by path, for every way in that has no kernel: the file commands, the
// Go package, WebDAV and the page. It keeps a close-to-open mount's promises, leases and locks, and
// does the kernel's part itself: it resolves paths, and checks permissions. It sees vfs and its clients, and nothing below.
//
// A path is bytes, with slashes between its names, and starts at the top of a view, which is ".". It
// resolves as in os.Root: symlinks are followed, but no absolute path, symlink or ".." leads out of the view.
//
// Every error has an errs.Kind, and matches the errno and the error of io/fs that go with that kind. It
// doesn't name the path: see PathError. Cancelling a call's context interrupts it.
//
// FS, File and Draft turn each call into a request for a backend, of which there are two. A session answers
// in this process, and a client passes the request to Serve, which gives it to a session in the node's process.
package pathfs

import (
	"io/fs"
	"os"
	"time"

	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

// Limits.
const (
	// MaxIO is how many bytes one request reads or writes. Longer calls are split, so it is the best
	// size for a buffer, and the longest append that is sure to stay in one piece.
	MaxIO = 1 << 20
	// MaxPage is the most entries that ReadDir returns.
	MaxPage = 512
	// MaxHandles is how many files, drafts and views may be open below one Open or Dial.
	MaxHandles = 4096
	// MaxPath is the length of the longest path, in bytes.
	MaxPath = 4095
)

// Options says what a view shows, and to whom.
type Options struct {
	// Dir, if set, is the folder that becomes the top. The view stays with that folder if it is moved.
	Dir      string
	ReadOnly bool
	// At, if set, is the snapshot or the time to show, read-only. See history.FindMoment.
	At history.Moment
	// User is whose permissions count, and who owns what is made. It is this process's if nil. Sub keeps its parent's.
	User *User
}

// User is the credentials of a process.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

func currentUser() *User {
	u := &User{UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	groups, _ := os.Getgroups() // Windows has none
	for _, g := range groups {
		u.Groups = append(u.Groups, uint32(g))
	}
	return u
}

// Info is what stat reports.
type Info struct {
	Name            string // the last of the path
	Mode            fs.FileMode
	Size, Allocated int64  // bytes, and those that aren't holes
	Ino             uint64 // the same for all of a file's hard links, on every node
	Nlink, UID, GID uint32
	Rdev            uint32
	Target          string // of a symlink
	HasXattrs       bool   // if not, Xattrs needn't be asked
	// Revision is hexadecimal, the same on every node, and differs whenever the inode or a file's bytes do.
	// So it is a strong ETag. That of a directory says nothing of what is in it.
	Revision string

	Atime, Mtime, Ctime time.Time `cbor:"-"`
}

// FileInfo returns i as io/fs has it. Its Sys returns i.
func (i Info) FileInfo() fs.FileInfo { return fileInfo{i} }

type fileInfo struct{ info Info }

func (f fileInfo) Name() string       { return f.info.Name }
func (f fileInfo) Size() int64        { return f.info.Size }
func (f fileInfo) Mode() fs.FileMode  { return f.info.Mode }
func (f fileInfo) ModTime() time.Time { return f.info.Mtime }
func (f fileInfo) IsDir() bool        { return f.info.Mode.IsDir() }
func (f fileInfo) Sys() any           { return f.info }

// Result is one entry of a listing, or the outcome for one file of a Put.
type Result struct {
	Info Info
	// Err is why an entry has only its name and its type, or why a file wasn't put.
	Err error
}

// Change is a change of attributes. Fields that are nil or zero stay as they are.
type Change struct {
	Mode         *fs.FileMode // its type is ignored
	UID, GID     *uint32      // they change nothing unless the volume keeps owners
	Atime, Mtime time.Time    `cbor:"-"`
}

// Node describes an inode to make.
type Node struct {
	Mode   fs.FileMode // its type and its permissions; no umask applies
	Rdev   uint32      // of a device
	Target string      // of a symlink
}

// RenameOptions are the preconditions of a rename, which hold among all nodes.
type RenameOptions struct {
	NoReplace  bool   // the new name must be free, or it fails with errs.Exist
	IfRevision string // what is renamed must have it, or it fails with ErrChanged
}

// LockKind is what a lock asks for.
type LockKind = vfs.LockKind

// The kinds of lock.
const (
	Unlocked  = vfs.Unlocked
	Shared    = vfs.ReadLock
	Exclusive = vfs.WriteLock
)
