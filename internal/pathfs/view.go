package pathfs

import (
	"context"
	"sync"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

// wholeVolume is what a session starts with. It only makes views.
type wholeVolume func() (*vfs.Volume, error)

func (get wholeVolume) serve(ctx context.Context, r *request) (reply, error) {
	if r.Op != opView || r.Options == nil || r.Options.User == nil {
		return reply{}, errs.Invalid
	}
	volume, err := get()
	if err != nil {
		return reply{}, err
	}
	v := &view{present: volume, top: volume.Root(), user: r.Options.User, locked: new(sync.Map)}
	v.show(volume)
	return v.sub(ctx, r)
}

func (wholeVolume) close() error { return nil }

func (v *view) show(volume *vfs.Volume) {
	v.fs = volume.FS(vfs.Options{UID: v.user.UID, GID: v.user.GID})
}

// sub makes a view that shows no more than v does.
func (v *view) sub(ctx context.Context, r *request) (out reply, err error) {
	if r.Options == nil {
		return out, errs.Invalid
	}
	opts, sub := r.Options, *v
	if sub.readOnly = v.readOnly || opts.ReadOnly; !opts.At.IsZero() {
		if out.Notes, err = sub.goBack(ctx, opts.At); err != nil {
			return out, err
		}
	}
	if opts.Dir != "" {
		p, err := sub.findDir(ctx, opts.Dir)
		if err != nil {
			return out, err
		}
		sub.top = p.attr.ID
	}
	out.opened = openView{&sub}
	return out, nil
}

// goBack has a new view show the past, and returns what its user should know of that.
func (v *view) goBack(ctx context.Context, typed history.Moment) (notes []string, err error) {
	past := history.Of(v.present)
	at, err := past.FindMoment(ctx, typed)
	if err != nil {
		return nil, err
	}
	then, err := past.At(ctx, at)
	if err != nil {
		return nil, err
	}
	v.show(then)
	v.readOnly = true
	if caveat := past.Caveat(at); caveat != "" {
		notes = append(notes, caveat)
	}
	return append(notes, past.Warnings()...), nil
}

func (v *view) sync(ctx context.Context) (reply, error) {
	if v.readOnly {
		return reply{}, nil // it has written nothing
	}
	degraded, err := v.present.SendAll(ctx)
	if err == nil && degraded {
		err = ErrDegraded
	}
	return reply{}, err
}

// openView is a view as a handle's object.
type openView struct{ *view }

func (v openView) serve(ctx context.Context, r *request) (reply, error) {
	switch r.Op {
	case opView:
		return v.sub(ctx, r)
	case opSync:
		return v.sync(ctx)
	case opStat:
		return v.stat(ctx, r)
	case opReadDir:
		return v.readDir(ctx, r)
	case opOpen:
		return v.open(ctx, r)
	case opOpenVersion, opReadFile:
		return v.openVersion(ctx, r)
	case opNewDraft:
		return v.newDraft()
	case opMake:
		return v.make(ctx, r)
	case opLink:
		return v.link(ctx, r)
	case opRename:
		return v.rename(ctx, r)
	case opRemove:
		return v.remove(ctx, r)
	case opRemoveAll:
		return v.removeAll(ctx, r)
	case opSetAttr:
		return v.setAttr(ctx, r)
	case opXattrs:
		return v.xattrs(ctx, r)
	case opSetXattr, opRemoveXattr:
		return v.changeXattr(ctx, r)
	}
	return reply{}, errs.New(errs.Unsupported, "the running node doesn't know %q: restart it with this p2pfs", r.Op)
}

func (openView) close() error { return nil }
