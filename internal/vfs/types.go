// Package vfs is POSIX operations on inode IDs and open files: what a mount and
// the simulator both call. Every error has an errs.Kind, every call ends within
// its deadline unless it is making progress, and cancelling a call's context
// interrupts it. It checks no permission bits: the kernel does.
//
// A Volume wires the parts together. FS, File and Listing are one mount's calls.
// Below them, Tree reads inodes and names and changes them in transactions.
// The package imports openfile, lock, prefetch, call, group, consistency and the layers below.
package vfs

import (
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/lock"
	"p2pfs/internal/vfs/openfile"
)

// ID names an inode, for good and on every node.
type ID = pkb.ID

// File type bits of a mode, as in POSIX.
const (
	TypeMask    = inode.TypeMask
	TypeDir     = inode.TypeDir
	TypeFile    = inode.TypeFile
	TypeSymlink = inode.TypeSymlink
)

// MaxName is the length of the longest name, in bytes.
const MaxName = inode.MaxName

const (
	permMask = 0o7777
	setGID   = 0o2000
)

type (
	edit  = consistency.Edit
	stage = []*consistency.Edit
	tx    = consistency.Tx
	want  = consistency.Want
)

var (
	// ErrAgain means that what a change was planned on had changed by the time that it held the leases.
	ErrAgain = errs.New(errs.IO, "the inodes keep changing")
	// ErrReader refuses a command on a member that may only read.
	ErrReader = errs.New(errs.ReadOnly, "this member may only read: do that on a writer's machine")
)

// Options is how one mount sees the volume.
type Options struct {
	ReadYourWrites bool // instead of close-to-open
	// UID and GID own every file, unless the volume keeps owners.
	UID, GID uint32
}

// Attr is what stat reports.
type Attr struct {
	ID                  ID
	Ino                 uint64 // the same on every node; 1 for the root
	Mode                uint32 // type and permission bits
	Nlink, UID, GID     uint32
	Rdev                uint32
	Size                int64
	Allocated           int64 // bytes that aren't holes
	Atime, Mtime, Ctime time.Time

	// Content differs whenever a file's bytes do. It is 0 while they are being changed.
	Content uint64
	// Until Valid the attributes may be cached, and until NameValid the result of
	// the lookup, unless Watch reports the inode, or for the name its directory.
	Valid, NameValid time.Time

	HasXattrs bool
	dot       pkb.Dot // of the content
}

// Spec describes an inode to make.
type Spec struct {
	Mode     uint32 // type and permission bits, with the umask applied
	UID, GID uint32 // the caller's
	Rdev     uint32
	Target   string // of a symlink
}

// Change is a change of attributes. Nil fields stay as they are.
type Change struct {
	Perm         *uint32 // the low 12 bits of the mode
	UID, GID     *uint32
	Size         *int64
	Atime, Mtime *time.Time
}

// OpenFlags says how a file is opened.
type OpenFlags struct {
	Write, Truncate bool
	Exclusive       bool // for Create: fail if the name exists
	New             bool // the same, but without a lease to make sure that no other node makes it at once
}

// RenameFlags are renameat2's.
type RenameFlags struct{ NoReplace, Exchange bool }

// XattrFlags are setxattr's.
type XattrFlags struct{ Create, Replace bool }

// AllocateFlags are fallocate's.
type AllocateFlags = openfile.AllocateFlags

// DirEntry is one name in a listing.
type DirEntry struct {
	Name string
	ID   ID
	Ino  uint64
	Type uint32 // the type bits of the mode
}

// Space is what df reports, in bytes of users' data after replication.
type Space struct{ Total, Free int64 }

// Append is the offset of a write at the end of the file.
const Append = openfile.Append

// Appending is an append that comes in several parts.
type Appending = openfile.Appending

// Process is a program that takes a lock.
type Process = lock.Process

// LockKind is what a lock asks for.
type LockKind uint8

// The kinds of lock.
const (
	Unlocked LockKind = iota
	ReadLock
	WriteLock
)

// Lock is a flock, or an fcntl lock on a range. The two sorts don't see each other.
type Lock struct {
	Owner      uint64
	Flock      bool
	Start, End uint64 // inclusive
	Kind       LockKind
	PID        uint32  // 0 if the owner is on another machine
	Process    Process // that takes it, if the mount can tell
}
