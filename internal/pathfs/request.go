package pathfs

import (
	"context"
	"io/fs"
)

// backend answers requests. It is safe for concurrent use.
type backend interface {
	call(ctx context.Context, r *request) (reply, error)
	// close interrupts the calls that are under way, and closes all that is open.
	close()
}

// op is what a request asks for.
type op string

// The requests to a view. The handle 0 takes only the first, and stands for the whole volume.
const (
	opView, opSync                      op = "view", "sync"
	opStat, opReadDir, opReadFile       op = "stat", "readdir", "readfile"
	opOpen, opOpenVersion               op = "open", "openversion"
	opNewDraft, opPut                   op = "newdraft", "put"
	opMake, opLink, opRename            op = "make", "link", "rename"
	opRemove, opRemoveAll               op = "remove", "removeall"
	opSetAttr                           op = "setattr"
	opXattrs, opSetXattr, opRemoveXattr op = "xattrs", "setxattr", "removexattr"
)

// The further requests to a file or a draft. Any handle takes opClose.
const (
	opRead, opWrite, opTruncate, opSeek op = "read", "write", "truncate", "seek"
	opLock, opFlush, opClose            op = "lock", "flush", "close"
)

// request is a call on a handle. Each op uses a few of the fields.
type request struct {
	Op      op
	Handle  uint64
	Path    string         `cbor:",omitzero"`
	Name    string         `cbor:",omitzero"` // a second path, an attribute, or where a listing goes on
	Follow  bool           `cbor:",omitzero"` // a symlink at the end of Path
	Flag    int            `cbor:",omitzero"` // os.O_RDWR and the like
	Perm    fs.FileMode    `cbor:",omitzero"`
	Offset  int64          `cbor:",omitzero"` // or a size
	Count   int            `cbor:",omitzero"` // of entries or bytes
	Hole    bool           `cbor:",omitzero"`
	Lock    LockKind       `cbor:",omitzero"`
	Wait    bool           `cbor:",omitzero"`
	If      RenameOptions  `cbor:",omitzero"`
	Node    Node           `cbor:",omitzero"`
	Change  *Change        `cbor:",omitzero"`
	Options *Options       `cbor:",omitzero"`
	Files   []wholeRequest `cbor:",omitzero"`

	// Bulk data is never encoded.
	data []byte // to write
	into []byte // where Count bytes are read to
}

// wholeRequest is a Whole, with its draft's handle or 0.
type wholeRequest struct {
	Path       string
	Data       []byte            `cbor:",omitzero"`
	Draft      uint64            `cbor:",omitzero"`
	Perm       fs.FileMode       `cbor:",omitzero"`
	Change     Change            `cbor:",omitzero"`
	Xattrs     map[string][]byte `cbor:",omitzero"`
	IfAbsent   bool              `cbor:",omitzero"`
	IfRevision string            `cbor:",omitzero"`
}

// reply is the answer to a request.
type reply struct {
	Handle  uint64            `cbor:",omitzero"` // of what was opened
	Info    Info              `cbor:",omitzero"`
	Offset  int64             `cbor:",omitzero"`
	Results []Result          `cbor:",omitzero"`
	Xattrs  map[string][]byte `cbor:",omitzero"`
	Notes   []string          `cbor:",omitzero"`
	Failure *failure          `cbor:",omitzero"` // only on a connection

	data   []byte // what was read
	opened object // until the session has given it a handle
}

// object is what a handle stands for in a session. Once close is called, it has no request and gets none.
type object interface {
	serve(ctx context.Context, r *request) (reply, error)
	close() error
}
