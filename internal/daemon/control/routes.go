package control

import (
	"time"

	"p2pfs/internal/daemon/doctor"
	"p2pfs/internal/node"
	"p2pfs/internal/node/check"
	"p2pfs/internal/node/gc"
	"p2pfs/internal/node/search"
	"p2pfs/internal/node/seed"
	"p2pfs/internal/node/status"
	"p2pfs/internal/vfs/history"
	"p2pfs/internal/vfs/undo"
)

// The routes about the node's process. A reply that is a string is a note for the user, unless it says otherwise.
var (
	GetHello  = Route[None, Hello]{"hello", quickTimeout}
	GetStatus = Route[None, Status]{"status", quickTimeout}
	AddMount  = Route[MountRequest, string]{"mount", slowTimeout}
	Unmount   = Route[UnmountRequest, string]{"unmount", slowTimeout} // fails with errs.NotExist if there is no such mount
	Sync      = Route[time.Duration, string]{"sync", quickTimeout}    // tries for that long, and gives a warning
	Pause     = Route[None, string]{"pause", slowTimeout}
	Resume    = Route[None, string]{"resume", slowTimeout}
	Stop      = Route[None, string]{"stop", slowTimeout} // gives a warning, once the process has only to exit
	Doctor    = Route[None, []doctor.Finding]{name: "doctor"}
	OpenPage  = Route[None, string]{name: "open-page"} // gives its address, with the token
	ClosePage = Route[None, bool]{name: "close-page"}  // says whether it was open
)

// The routes about members and the whole volume.
var (
	Invite    = Route[InviteRequest, string]{"invite", quickTimeout} // gives a ticket
	ConnectTo = Route[string, string]{name: "seek"}                  // connects to the member at a host
	Leave     = Route[None, string]{name: "leave"}                   // gives a warning
	Remove    = Route[RemoveRequest, string]{name: "remove"}
	Set       = Route[SetRequest, Settings]{name: "set"}
	SetRole   = Route[RoleRequest, node.RoleChange]{name: "role"}
	NewKey    = Route[NewKeyRequest, NewKeyReply]{name: "new-key"}
	Cancel    = Route[CancelRequest, []status.Order]{name: "cancel"} // gives those that it has cancelled
	Purge     = Route[Key, Purged]{name: "purge"}
	Collect   = Route[gc.Options, gc.Report]{name: "gc"}
	Check     = Route[check.Options, check.Report]{name: "check"}
)

// The routes about guest tickets.
var (
	InviteGuest  = Route[GuestRequest, Warned[GuestReply]]{"invite-guest", slowTimeout}
	GuestTickets = Route[None, []node.GuestTicket]{"guest-tickets", quickTimeout}
	Revoke       = Route[string, string]{name: "revoke"} // takes a name or an ID, or nothing for the only ticket
)

// The routes about history and conflicts.
var (
	History        = Route[PathRequest, Warned[[]history.Event]]{name: "history"}
	Trash          = Route[PathRequest, Warned[[]Trashed]]{name: "trash"}
	Restore        = Route[PathRequest, Warned[history.Restored]]{name: "restore"}
	Undo           = Route[undo.Request, Warned[undo.Report]]{name: "undo"}
	Snapshots      = Route[SnapshotsRequest, Warned[[]history.Snapshot]]{name: "snapshots"}
	TakeSnapshot   = Route[string, Warned[None]]{name: "snapshot"}
	DeleteSnapshot = Route[string, None]{name: "delete-snapshot"}
	Conflicts      = Route[None, []Conflict]{"conflicts", slowTimeout}
	Settle         = Route[SettleRequest, []byte]{name: "settle"} // gives the path of what is kept
)

// The routes about pinned trees, search and seeds. A seed's directory is absolute and resolved.
var (
	Pin        = Route[PathRequest, Warned[Pinned]]{name: "pin"}
	Unpin      = Route[PathRequest, Warned[None]]{name: "unpin"}
	Pins       = Route[None, []Pinned]{name: "pins"}
	Search     = Route[SearchRequest, SearchReply]{name: "search"}
	Tag        = Route[TagRequest, []Tagged]{name: "tag"}
	ListTags   = Route[None, search.TagList]{name: "tags"}
	AddSeed    = Route[[]byte, seed.Report]{name: "seed"}
	Seeds      = Route[None, []seed.Seed]{name: "seeds"}
	ForgetSeed = Route[[]byte, None]{name: "forget-seed"}
	ShareSeed  = Route[ShareRequest, None]{name: "share-seed"}
	ReadRecipe = Route[RecipeRequest, RecipePage]{name: "recipe"}
)
