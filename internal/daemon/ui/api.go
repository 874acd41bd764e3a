package ui

import (
	"context"
	"strings"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/node"
	"p2pfs/internal/node/pin"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

// Process answers what only the node's process knows.
type Process struct {
	Status control.Handler[control.None, control.Status]
	Invite control.Handler[control.InviteRequest, string]
	// Gateway has the share links.
	Gateway *gateway.Gateway
}

// api answers the page's script.
type api struct {
	node      *node.Node
	process   Process
	downloads downloads
}

// onVolume hands the volume to an answer that needs the keys.
func onVolume[Out any](n *node.Node, answer func(context.Context, *vfs.Volume, request) (Out, error)) func(context.Context, request) (Out, error) {
	return func(ctx context.Context, r request) (out Out, err error) {
		v, err := n.Volume()
		if err != nil {
			return out, err
		}
		return answer(ctx, v, r)
	}
}

type overview struct {
	Status  control.Status `json:"status"`
	Outlook node.Outlook   `json:"outlook"`
	Pins    rows[pinned]   `json:"pins"`

	RetentionSeconds float64 `json:"retention_seconds"`
}

type pinned struct {
	pin.Tree
	Path escaped `json:"volume_path"`
}

func (a *api) status(ctx context.Context, _ request) (overview, error) {
	status, err := a.process.Status(ctx, control.None{}, nil)
	if err != nil {
		return overview{}, err
	}
	var trees []pin.Tree
	if keeper, err := a.node.Pins(); err == nil { // a storage-only member has none
		trees = keeper.List()
	}
	pins := firstRows(trees, pageSize, func(t pin.Tree) pinned { return pinned{t, escaped(t.Path)} })
	return overview{status, a.node.Outlook(status.Status), pins, a.node.Settings().Retention.Seconds()}, nil
}

type invitation struct {
	Ticket  string    `json:"ticket"`
	Role    string    `json:"role"`
	Expires time.Time `json:"expires"` // no later than the ticket does
}

func (a *api) invite(ctx context.Context, r request) (invitation, error) {
	validFor, err := units.ParseDuration(r.Expires)
	if err != nil {
		return invitation{}, err
	}
	expires := time.Now().Add(validFor)
	ticket, err := a.process.Invite(ctx, control.InviteRequest{Role: r.Role, ValidFor: validFor, To: strings.TrimSpace(r.To)}, nil)
	return invitation{ticket, r.Role, expires}, err
}
