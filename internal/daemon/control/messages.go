package control

import (
	"time"
	"unicode/utf8"

	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/node/pin"
	"p2pfs/internal/node/search"
	"p2pfs/internal/node/status"
	"p2pfs/internal/vfs/history"
)

// InviteRequest asks for a ticket.
type InviteRequest struct {
	Role     string
	ValidFor time.Duration
	To       string // where the joiner waits, if it does
}

// GuestRequest asks for a guest ticket.
type GuestRequest struct {
	Role     member.Role
	ValidFor time.Duration
	Name     string // if empty, the node makes one up
}

// GuestReply is that ticket.
type GuestReply struct {
	Ticket, Name string
	Expires      time.Time
}

// MountRequest is the command line of mount, or with no Dir that of serve.
type MountRequest struct {
	Dir        string // resolved
	AllowOther bool
	Again      bool
	At         history.Moment // as typed
	Ticket     string
	Flags      home.Flags
}

// UnmountRequest takes one mount away.
type UnmountRequest struct {
	Dir   string // resolved
	Force bool
}

// RemoveRequest names a member by name or ID.
type RemoveRequest struct {
	Member string
	Force  bool
}

// SetRequest has the settings to change. With none, it only asks for them.
type SetRequest struct {
	Replicas       *int
	Retention      *time.Duration
	Strict, Owners *bool
	Key            Key
}

// PathRequest names a path under a mount. A restore adds a moment, as typed.
type PathRequest struct {
	// Path is absolute, with all but its last name resolved. It is bytes, as JSON would change a name that isn't UTF-8.
	Path []byte
	At   history.Moment
	history.RestoreOptions
}

// SnapshotsRequest asks for the snapshots, or for the deleted ones that are still kept.
type SnapshotsRequest struct{ Deleted bool }

// SettleRequest names a conflict copy as PathRequest does, and one of package conflict's choices.
type SettleRequest struct {
	Path []byte
	Keep string
}

// SearchRequest is a search. search.Parse tells beforehand where its query is wrong.
type SearchRequest struct {
	search.Request
	// Similar, if set, is the absolute and resolved path of a file to compare with, in the volume or not.
	Similar []byte
	FromTop bool // paths are to begin with VolumeTop
}

// TagRequest changes the tags of some paths, or with neither Add nor Remove only reads them.
type TagRequest struct {
	Paths       [][]byte // absolute and resolved
	Add, Remove []string
}

// ShareRequest says whether other members may read from a seed.
type ShareRequest struct {
	Dir    []byte
	Shared bool
}

// RecipeRequest asks for a file's next chunks from an offset. Its Path is as in a PathRequest.
type RecipeRequest struct {
	Path []byte
	From int64
}

// Hello says who is behind the socket.
type Hello struct {
	PID      int  `json:"pid"`
	Stopping bool `json:"stopping"`
	// Temporary is set if a command runs the node, and stops it once nobody has a Hold.
	Temporary bool `json:"temporary"`
	Degraded  bool `json:"degraded"`
}

// Status is the node's status, and its process's.
type Status struct {
	node.Status
	PID    int      `json:"pid"`
	Leases bool     `json:"leases"`
	Home   string   `json:"home"`
	Listen []string `json:"listen"`
	Addrs  []string `json:"addresses"` // what other members are told
	Mounts []Mount  `json:"mounts"`
	// Metrics is the URL that they are served at, if they are.
	Metrics string `json:"metrics,omitzero"`
	// WebDAV is set if that has been turned on.
	WebDAV *gateway.Status `json:"webdav,omitzero"`
}

// Mount is a live mount.
type Mount struct {
	Dir         string         `json:"dir"`
	Consistency string         `json:"consistency"`
	AllowOther  bool           `json:"allow_other"`
	ReadOnly    bool           `json:"read_only"`
	At          history.Moment `json:"at,omitzero"` // set if it shows the past
}

// Conflict is a conflict copy. Its Path is under the first mount, if there is one.
type Conflict struct {
	node.Conflict
	VolumePath string `json:"volume_path"` // from the top of the volume
	PathBytes  []byte `json:"path_bytes,omitempty"`
}

// PathBytes returns a path that JSON would change, as it isn't UTF-8, and nil for any other.
func PathBytes(path string) []byte {
	if utf8.ValidString(path) {
		return nil
	}
	return []byte(path)
}

// Settings is the volume's settings.
type Settings struct {
	Replicas         int     `json:"replicas"`
	RetentionSeconds float64 `json:"retention_seconds"`
	Strict           bool    `json:"strict"`
	Owners           bool    `json:"owners"`
	Placement        string  `json:"placement"`
	StoringMembers   int     `json:"storing_members"`
	// Pending is an order to lower the retention.
	Pending *status.Order `json:"pending,omitzero"`
}

// Warned is an answer, and what to tell the user about how far it can be trusted.
type Warned[T any] struct {
	Answer   T
	Warnings []string
}

// Warnings returns those of an answer that may be degraded, and then some more.
func Warnings(degraded bool, more ...string) (all []string) {
	if degraded {
		all = []string{"too few members are online, so what only the others have is missing"}
	}
	return append(all, more...)
}

// VolumeTop begins a path that counts from the top of the volume. A request may have one in place of any path in a mount.
const VolumeTop = ":/"

// Trashed is an item in the trash. Its Path is under a mount, if there is one.
type Trashed struct {
	history.Trashed
	VolumePath string `json:"volume_path"`
	PathBytes  []byte `json:"path_bytes,omitempty"`
}

// Pinned is a pinned tree. Its Path is under a mount, or where the volume was last mounted.
type Pinned struct {
	Path string `json:"path"`
	pin.Tree
}

// SearchReply is a result, or a mistake in the query that only the node can see.
type SearchReply struct {
	search.Result
	Mistake *search.Mistake `json:"mistake,omitempty"`
}

// Tagged is the tags that one path has afterwards, or why they couldn't be read or changed.
type Tagged struct {
	Tags    []string
	Failure string
}

// RecipePage is a part of a recipe. It has no chunks at the end.
type RecipePage struct {
	Recipe
	Content [32]byte // differs between pages if the file has changed
}

// Recipe is what a file is made of. What neither its inline bytes nor a chunk covers is a hole.
type Recipe struct {
	Size        int64   `json:"size"`
	InlineBytes int     `json:"inline_bytes"`
	Chunks      []Chunk `json:"chunks"`
}

// Chunk is a run of a file's bytes that one CHB holds.
type Chunk struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	Skip   int64  `json:"skip"` // where the run begins in the CHB's data
	CID    string `json:"cid"`
	Seeded bool   `json:"seeded"` // a seed of this machine has it in its index
}
