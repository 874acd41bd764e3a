package daemon

import (
	"cmp"
	"context"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/watch"
)

// watch opens a stream of changes, which ends when its caller goes or the node stops.
func (d *daemon) watch(ctx context.Context, r control.WatchRequest, progress control.Progress) (func() (control.Change, error), error) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(d.life, cancel)
	context.AfterFunc(ctx, func() { stop() })
	s, l, err := files{d.node, d.mounts}.subscribe(ctx, r, progress)
	if err != nil {
		return nil, cmp.Or(checkRunning(d.life), err)
	}
	context.AfterFunc(ctx, s.Close)
	return func() (control.Change, error) {
		e, err := s.Next(ctx)
		if err != nil {
			return control.Change{}, cmp.Or(checkRunning(d.life), err)
		}
		c := control.Change{Event: e, ShownPath: cmp.Or(l.shown(e.Path), ".")}
		if e.Op == watch.Rename {
			c.ShownFrom = l.shown(e.From)
		}
		return c, nil
	}, nil
}

func (f files) subscribe(ctx context.Context, r control.WatchRequest, progress control.Progress) (s *watch.Subscription, l located, err error) {
	hub, err := f.node.Changes()
	if err != nil {
		return nil, l, err
	}
	if l.top = f.mounts.top(); len(r.Path) > 0 {
		if l, err = f.mounts.locate(r.Path); err != nil {
			return nil, l, err
		}
		if !l.at.IsZero() {
			return nil, l, errs.New(errs.Invalid, "%s is in a mount of the past, which never changes: name a path in a mount of the present", r.Path)
		}
	}
	if s, err = hub.Subscribe(ctx, l.path, progress); len(r.Path) > 0 {
		err = about(r.Path, err)
	}
	return s, l, err
}
