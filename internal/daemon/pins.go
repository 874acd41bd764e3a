package daemon

import (
	"context"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/pin"
)

// locatePresent is locate for a path that is to be pinned or unpinned.
func (f files) locatePresent(path []byte) (located, error) {
	l, err := f.mounts.locate(path)
	if err == nil && !l.at.IsZero() {
		err = errs.New(errs.Invalid, "%s is in a mount of the past, and only the present can be pinned", path)
	}
	return l, err
}

func (f files) pin(ctx context.Context, k *pin.Keeper, r control.PathRequest, progress control.Progress) (out control.Warned[control.Pinned], err error) {
	l, err := f.locatePresent(r.Path)
	if err != nil {
		return out, err
	}
	tree, err := k.Pin(ctx, l.path, progress)
	out = warned(control.Pinned{Path: l.shown(tree.Path), Tree: tree}, tree.State == pin.Offline)
	if f.node.Settings().Strict {
		out.Warnings = append(out.Warnings, "this volume is strict, so it refuses even pinned files while too few replicas are online")
	}
	return out, about(r.Path, err)
}

func (f files) unpin(ctx context.Context, k *pin.Keeper, r control.PathRequest, _ control.Progress) (out control.Warned[control.None], err error) {
	l, err := f.locatePresent(r.Path)
	if err != nil {
		return out, err
	}
	return out, about(r.Path, k.Unpin(ctx, l.path))
}

func (f files) pins(_ context.Context, k *pin.Keeper, _ control.None, _ control.Progress) ([]control.Pinned, error) {
	l, found := located{top: f.mounts.top()}, []control.Pinned{}
	for _, tree := range k.List() {
		found = append(found, control.Pinned{Path: l.shown(tree.Path), Tree: tree})
	}
	return found, nil
}
