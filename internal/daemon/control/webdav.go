package control

import (
	"time"

	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/share"
)

// The routes about WebDAV and share links.
var (
	StartWebDAV = Route[gateway.Request, Warned[gateway.Access]]{"webdav", slowTimeout}
	StopWebDAV  = Route[None, string]{"stop-webdav", slowTimeout}
	MakeLink    = Route[LinkRequest, Warned[Link]]{"link", slowTimeout}
	Links       = Route[None, Warned[[]Link]]{"links", slowTimeout}
	RevokeLinks = Route[RevokeLinksRequest, []Link]{"revoke-links", slowTimeout}
)

// LinkRequest asks for a share link. Its Path is as in a PathRequest.
type LinkRequest struct {
	Path []byte
	Life time.Duration
}

// RevokeLinksRequest names a link by its ID or its URL, or else all the links to a path.
type RevokeLinksRequest struct {
	Text string
	Path []byte // the same text, as in a PathRequest
}

// Link is a share link. Its ShownPath is under a mount, if there is one.
type Link struct {
	share.Link
	ShownPath string `json:"path"`
	PathBytes []byte `json:"path_bytes,omitempty"`
}
