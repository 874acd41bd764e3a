package gateway

import (
	"context"
	"time"

	"p2pfs/internal/daemon/share"
	"p2pfs/internal/errs"
)

// CanShare returns why no link can be made now, or else a warning, which may be empty, about who can open one.
func (g *Gateway) CanShare() (warning string, err error) {
	switch now := g.state.Load(); {
	case now.err != nil:
		return "", errs.New(errs.Unsupported, "links are served by WebDAV, which isn't running: %w", now.err)
	case now.server == nil:
		return "", errs.New(errs.Unsupported, "links are served by WebDAV, which is off: turn it on with `p2pfs webdav`")
	case isLoopback(now.settings.host()):
		return "WebDAV listens on the loopback address, so links open only on this machine: " +
			"for others, run `p2pfs webdav --listen :PORT --tls-cert FILE --tls-key FILE`", nil
	}
	return "", nil
}

// Share makes a link to a path from the top of the volume, which works for a time, or with units.MaxDuration until it is revoked.
func (g *Gateway) Share(ctx context.Context, path string, life time.Duration) (share.Link, error) {
	if _, err := g.CanShare(); err != nil {
		return share.Link{}, err
	}
	view, err := g.openView(ctx, true)
	if err != nil {
		return share.Link{}, err
	}
	defer view.Close()
	link, err := g.links.Add(ctx, view, path, life)
	return g.withURLs([]share.Link{link})[0], err
}

// Links returns the links that have neither expired nor been revoked. They have URLs only while the server runs.
func (g *Gateway) Links(ctx context.Context) ([]share.Link, error) {
	view, err := g.openView(ctx, true)
	if err != nil {
		return nil, err
	}
	defer view.Close()
	links, err := g.links.List(ctx, view)
	return g.withURLs(links), err
}

// LinkCount returns how many links Links would.
func (g *Gateway) LinkCount() int { return g.links.Count() }

// Revoke ends the links that match, as share.Named does for an ID or a URL, and returns them.
func (g *Gateway) Revoke(match func(share.Link) bool) ([]share.Link, error) {
	links, err := g.links.Revoke(match)
	return g.withURLs(links), err
}

func (g *Gateway) withURLs(links []share.Link) []share.Link {
	running := g.state.Load().server
	for i, l := range links {
		if links[i].URL = ""; running != nil {
			links[i].URL = running.origin + l.URL
		}
	}
	return links
}
