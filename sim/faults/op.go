package faults

import (
	"fmt"
	"math"
	"path"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/errs"
)

// kind is what an operation does.
type kind string

const (
	opRead   kind = "read"   // lookup, open and read to the end; of a directory, only the lookup
	opList   kind = "list"   // opendir and readdir to the end
	opMake   kind = "make"   // create or mkdir
	opWrite  kind = "write"  // a change through an open file, perhaps fsync, and close
	opRemove kind = "remove" // unlink or rmdir
	opRename kind = "rename"
	opSync   kind = "sync" // `p2pfs sync`

	opPeek    kind = "peek" // a read through a second handle, while a write is still open
	opSet     kind = "set"  // of an attribute, to the operation's number; for tags, that is added
	opUntag   kind = "untag"
	opGet     kind = "get"     // of an attribute
	opQuery   kind = "query"   // a transaction that only reads a database
	opCommit  kind = "commit"  // one that adds its number
	opRestore kind = "restore" // and a read of what has come back
	opRecall  kind = "recall"  // a search for a content in a path's history
)

// value is a file's content: the number of the write that made it, or one of these.
type value int

const (
	unread  value = 0
	empty   value = -1
	garbage value = -2 // bytes that no write made
)

func (v value) String() string {
	switch v {
	case empty:
		return "empty"
	case garbage:
		return "garbage"
	}
	return fmt.Sprintf("#%d", int(v))
}

// op is one operation of a client. No two of a history's instants are equal.
//
// A path is "DIRECTORY/NAME" with only the last directory, and "/NAME" at the
// top. Directories have unique names, so a path stays true when they move.
// All the names that a file ever has are alike up to their first dot.
type op struct {
	id, machine int
	kind        kind
	ryw         bool // the mount's mode
	start, end  time.Duration

	path, to string // to is a rename's new path
	dir      bool   // path is a directory
	inode    uint64
	// saw is what a read returned, what a write changed, or what the client
	// read just before under the name that it removes or renames onto.
	saw value
	// put is what a write leaves, or what a rename of a finished file carries.
	put       value
	names     []string // of a listing
	attribute string
	numbers   []int // what a get or a transaction read
	// of is the write that a peek, a restore or a recall wants, the set that an untag
	// undoes, or for a look at a pinned tree the sync before it.
	of    *op
	spare bool // the name that is removed is never its file's last

	synced bool // fsync returned
	setup  bool // every node had it before the first fault
	// emptied is set if a command may have saved the file between a write's truncation and its data.
	emptied bool

	err error
	// broken is set if the error came from an inode that the client had already found.
	broken  bool
	cutOff  bool          // the node died meanwhile, so the results mean nothing
	slowest time.Duration // of its calls
	// overlong has the start and the end of each call that took longer than hangLimit.
	overlong [][2]time.Duration
	note     string
}

// ok reports whether the operation is known to have succeeded.
func (o *op) ok() bool { return o.err == nil && !o.cutOff }

func (o *op) failedWith(k errs.Kind) bool {
	return o.err != nil && !o.cutOff && errs.KindOf(o.err) == k
}

// refused reports whether the operation got an answer that says that it changed nothing.
func (o *op) refused() bool {
	return !o.broken && (o.failedWith(errs.NotExist) || o.failedWith(errs.Exist) || o.failedWith(errs.NotEmpty) ||
		o.failedWith(errs.WouldBlock) && o.transacts() || o.failedWith(errs.Invalid) && o.kind == opRename && o.dir)
}

func (o *op) transacts() bool { return o.kind == opQuery || o.kind == opCommit }

// gives returns the path that the operation may have brought into being, if any.
func (o *op) gives() string {
	switch {
	case (o.kind == opMake || o.kind == opRestore) && !o.refused():
		return o.path
	case o.kind == opRename && !o.refused():
		return o.to
	}
	return ""
}

// takes returns the path that the operation may have taken away, if any.
func (o *op) takes() string {
	if (o.kind == opRemove || o.kind == opRename) && !o.refused() {
		return o.path
	}
	return ""
}

// destroys returns the path whose content the operation may have thrown away, if any.
func (o *op) destroys() string {
	switch {
	case o.kind == opRename, o.kind == opRestore:
		return o.gives()
	case o.spare:
		return ""
	}
	return o.takes()
}

// stem returns what all the names of the file at p share.
func stem(p string) string {
	s, _, _ := strings.Cut(path.Base(p), ".")
	return s
}

// directory returns the name of p's directory, which is empty at the top.
func directory(p string) string {
	d, _, _ := strings.Cut(p, "/")
	return d
}

func isConflictCopy(p string) bool { return strings.Contains(p, ".conflict-") }

func (o *op) String() string {
	var b strings.Builder
	add := func(when bool, format string, args ...any) {
		if when {
			fmt.Fprintf(&b, format, args...)
		}
	}
	mode := "cto"
	if o.ryw {
		mode = "ryw"
	}
	add(true, "%s #%-4d m%d %s %s %s", interval(o.start, o.end), o.id, o.machine, mode, o.kind, o.path)
	add(o.to != "", " to %s", o.to)
	add(o.inode != 0, " inode %04x", uint16(o.inode))
	add(o.saw != unread, " saw %v", o.saw)
	add(o.put != unread && o.kind != opWrite, " puts %v", o.put)
	add(o.kind == opList && o.err == nil, " %v", o.names)
	add(o.attribute != "", " %s", o.attribute)
	add(o.numbers != nil, " read %v", o.numbers)
	if o.of != nil {
		add(true, " of #%d", o.of.id)
	}
	add(o.synced, " fsync")
	add(o.emptied, " (perhaps saved while empty)")
	add(o.note != "", " (%s)", o.note)
	add(o.err != nil, " failed: %v", o.err)
	add(o.cutOff, " (the node died meanwhile)")
	return b.String()
}

// shows returns whether an operation found a path to exist, and whether it can tell.
func (o *op) shows(p string) (exists, told bool) {
	switch {
	case o.kind == opList && o.ok():
		name, inside := strings.CutPrefix(p, o.path+"/")
		return slices.Contains(o.names, name), inside
	case o.kind == opRead && o.path == p:
		return o.ok(), o.ok() || o.failedWith(errs.NotExist) && !o.broken
	}
	return false, false
}

// forever is the end of what hasn't ended.
const forever = time.Duration(math.MaxInt64 / 2)

func interval(from, to time.Duration) string {
	if to == forever {
		return fmt.Sprintf("%8.3f %8s", from.Seconds(), "on")
	}
	return fmt.Sprintf("%8.3f %8.3f", from.Seconds(), to.Seconds())
}
