package history

import (
	"context"
	"errors"
	"fmt"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// Moment is a snapshot, or else a time.
type Moment struct {
	Snapshot string    `json:"snapshot,omitempty"`
	Time     time.Time `json:"time,omitzero"`
}

// IsZero reports whether m names no moment.
func (m Moment) IsZero() bool { return m.Snapshot == "" && m.Time.IsZero() }

func (m Moment) String() string {
	if m.Snapshot != "" {
		return fmt.Sprintf("the snapshot %q", m.Snapshot)
	}
	return units.Time(m.Time.Local().Round(time.Millisecond))
}

// FindMoment reads what a user typed, given as a name and, if it can be that too, as a time. A snapshot's name comes first.
func (h *History) FindMoment(ctx context.Context, typed Moment) (Moment, error) {
	if typed.Snapshot == "" {
		return typed, nil
	}
	switch s, err := h.snapshot(ctx, typed.Snapshot); {
	case errs.KindOf(err) != errs.NotExist:
		return Moment{s.Name, s.Time}, err
	case typed.Time.IsZero():
		if _, err := units.ParseTime(typed.Snapshot, h.tree.Now()); err != nil && !errors.Is(err, units.ErrNoTime) {
			return typed, fmt.Errorf("%q is no snapshot, and as a time: %w", typed.Snapshot, err)
		}
		return typed, errs.New(errs.Invalid, `%q is no snapshot (see `+"`p2pfs snapshot`"+`), nor a time like 2026-12-24, "2026-12-24 18:00" or "2h ago"`, typed.Snapshot)
	}
	return Moment{Time: typed.Time}, nil
}

// Caveat says how a view of a moment may differ from what was there, if it may.
func (h *History) Caveat(m Moment) string {
	if granularity := h.granularity(m.Time); m.Snapshot == "" && granularity > 0 {
		return fmt.Sprintf("of history this old one version in %s is kept, so a file may be up to that much older or newer", units.Duration(granularity))
	}
	return ""
}

// What one view of the past keeps in memory, in bytes.
const (
	pastInodes = 32 << 20
	pastNames  = 16 << 20
)

// At returns the volume as it was, read-only. An inode that is no longer kept is an I/O error there, and never absent.
func (h *History) At(ctx context.Context, m Moment) (*vfs.Volume, error) {
	return h.openView(ctx, m, false)
}

// openView is At. See asOf for warned.
func (h *History) openView(ctx context.Context, m Moment, warned bool) (*vfs.Volume, error) {
	source, err := h.source(ctx, m, warned)
	if err == nil {
		_, err = call.Step(ctx, func(ctx context.Context) (*inode.Inode, error) { return source(ctx, want{ID: h.tree.Root()}) })
	}
	if err != nil {
		return nil, err
	}
	cfg := h.tree.Config
	cfg.Client = h.client.Freeze(source)
	return vfs.New(cfg), nil
}

func (h *History) source(ctx context.Context, m Moment, warned bool) (consistency.Source, error) {
	if m.Snapshot == "" {
		if err := h.checkTime(ctx, m.Time); err != nil {
			return nil, err
		}
		view, err := h.asOf(ctx, m.Time, warned)
		return memoize(view.read), err
	}
	s, err := h.snapshot(ctx, m.Snapshot)
	if err == nil {
		s, err = s.open(ctx, h.tree.IO())
	}
	return memoize(func(ctx context.Context, w want) (*inode.Inode, error) {
		return h.readSnapshot(ctx, s, w.ID, true)
	}), err
}

// memoize makes a source give the same answer each time. An inode that an entry led to never shows as deleted or absent.
func memoize(read consistency.Source) consistency.Source {
	type known struct {
		*inode.Inode
		named pkb.Dot
	}
	// Only a lookup says which change named the inode, and a later stat must find the same version.
	inodes, names := lru.New[ID, known](pastInodes), lru.New[ID, pkb.Dot](pastNames)
	return func(ctx context.Context, w want) (*inode.Inode, error) {
		if k, ok := inodes.Get(w.ID); ok && (k.named == w.Need || k.Vector.Covers(w.Need)) {
			return k.Inode, nil
		}
		if w.Need.N == 0 {
			w.Need, _ = names.Get(w.ID)
		}
		n, err := read(ctx, w)
		if n == nil && err == nil || errs.KindOf(err) == errs.NotExist {
			return nil, errs.New(errs.IO, "the version that inode %s had then is no longer kept", w.ID)
		} else if err != nil {
			return nil, err
		}
		if _, moved := n.Redirect(); n.Deleted() && !moved {
			n.Links, n.Tombstones = inode.Only(n.Tombstones[0].Stamp, inode.Link{Place: n.Home()}), nil
		}
		const fixed, perEntry = 1500, 400
		inodes.Put(w.ID, known{n, w.Need}, fixed+2*len(n.Contents.Latest().Inline)+perEntry*(len(n.Entries.Recent)+len(n.Xattrs)))
		names.Put(w.ID, w.Need, len(w.ID)+len(w.Need.Actor))
		return n, nil
	}
}
