package ui

import (
	"context"

	"p2pfs/internal/daemon/share"
	"p2pfs/internal/errs"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

type link struct {
	share.Link
	Key  cursor  `json:"key"`
	Path escaped `json:"volume_path"`
}

func linkKey(l share.Link) cursor { return latestFirst(l.Created) + cursor(l.ID) }

func linkOf(l share.Link) link { return link{l, linkKey(l), escaped(l.Path)} }

// sharing says whether links can be made. Its words keep their commands, as the page can't set up WebDAV.
type sharing struct {
	On     bool   `json:"on"`
	Advice string `json:"advice"`
}

func (a *api) sharing(context.Context, request) (sharing, error) {
	warning, off := a.process.Gateway.CanShare()
	if off != nil {
		warning = off.Error()
	}
	return sharing{off == nil, warning}, nil
}

func (a *api) share(ctx context.Context, v *vfs.Volume, r request) (out link, err error) {
	life := units.MaxDuration
	if r.Expires != "never" {
		if life, err = units.ParseDuration(r.Expires); err != nil {
			return out, err
		}
	}
	if now, err := v.ItemAt(ctx, string(r.Path)); err != nil {
		return out, err
	} else if now.Revision != r.Shown[r.Path] {
		return out, vfs.ErrChanged
	}
	made, err := a.process.Gateway.Share(ctx, r.Path.inView(), life)
	return linkOf(made), err
}

func (a *api) links(ctx context.Context, r request) (rows[link], error) {
	all, err := a.process.Gateway.Links(ctx)
	out := rowsAfter(all, r, pageSize, linkKey, linkOf)
	if now, _ := a.sharing(ctx, r); now.Advice != "" {
		out.Warnings = []string{now.Advice}
	}
	return out, err
}

func (a *api) revoke(_ context.Context, r request) (done bool, err error) {
	revoked, err := a.process.Gateway.Revoke(func(l share.Link) bool { return l.ID == r.ID })
	if err == nil && len(revoked) == 0 {
		err = errs.New(errs.NotExist, "that link has expired, or was revoked already")
	}
	return err == nil, err
}
