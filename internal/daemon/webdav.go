package daemon

import (
	"cmp"
	"context"
	"fmt"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/share"
	"p2pfs/internal/errs"
	"p2pfs/internal/units"
)

// sharing answers the requests about WebDAV and share links.
type sharing struct {
	gateway *gateway.Gateway
	mounts  *mountTable
}

func (s sharing) startWebDAV(_ context.Context, r gateway.Request, _ control.Progress) (reply control.Warned[gateway.Access], err error) {
	before := s.gateway.Status()
	if reply.Answer, err = s.gateway.Start(r); err != nil {
		return reply, err
	}
	if count := s.gateway.LinkCount(); count > 0 && (before == nil || before.URL != reply.Answer.URL) {
		reply.Warnings = []string{fmt.Sprintf("this address also serves %s from before: see `p2pfs share --list`", units.Count(count, "share link", "share links"))}
	}
	return reply, nil
}

func (s sharing) stopWebDAV(context.Context, control.None, control.Progress) (note string, err error) {
	wasOn, err := s.gateway.Stop()
	if !wasOn {
		return "WebDAV isn't on.", err
	} else if note = "WebDAV is off, and its password is void."; s.gateway.LinkCount() > 0 {
		note += " Share links work again if you turn it on, unless you revoke them: see `p2pfs share --list`."
	}
	return note, err
}

func (s sharing) makeLink(ctx context.Context, r control.LinkRequest, _ control.Progress) (reply control.Warned[control.Link], err error) {
	warning, err := s.gateway.CanShare()
	if err != nil {
		return reply, err
	}
	l, err := s.mounts.locate(r.Path)
	if err != nil {
		return reply, err
	} else if !l.at.IsZero() {
		return reply, errs.New(errs.Invalid, "%s is in a mount of the past, and a link shows the present: restore or copy it first", r.Path)
	}
	link, err := s.gateway.Share(ctx, l.path, r.Life)
	return warned(s.shown(link)[0], false, warning), about(r.Path, err)
}

func (s sharing) links(ctx context.Context, _ control.None, _ control.Progress) (control.Warned[[]control.Link], error) {
	links, err := s.gateway.Links(ctx)
	reply := warned(s.shown(links...), false)
	if _, off := s.gateway.CanShare(); off != nil && len(links) > 0 {
		reply.Warnings = []string{off.Error()}
	}
	return reply, err
}

func (s sharing) revokeLinks(_ context.Context, r control.RevokeLinksRequest, _ control.Progress) ([]control.Link, error) {
	links, err := s.gateway.Revoke(share.Named(r.Text))
	if l, outside := s.mounts.locate(r.Path); len(links) == 0 && outside == nil {
		links, err = s.gateway.Revoke(func(link share.Link) bool { return link.Path == l.path })
	}
	if err == nil && len(links) == 0 {
		err = errs.New(errs.NotExist, "no link of this machine has that ID, URL or path: see `p2pfs share --list`")
	}
	return s.shown(links...), err
}

func (s sharing) shown(links ...share.Link) []control.Link {
	all, top := []control.Link{}, located{top: s.mounts.top()}
	for _, l := range links {
		path := cmp.Or(top.shown(l.Path), ".")
		all = append(all, control.Link{Link: l, ShownPath: path, PathBytes: control.PathBytes(path)})
	}
	return all
}
