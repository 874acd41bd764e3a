package history

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/vfs"
)

// Trashed is a file, or a directory with all that went with it. Its path and its writer are outside text.
type Trashed struct {
	Path   string    `json:"path"` // from the top of the volume
	Type   string    `json:"type"`
	Files  int       `json:"files"` // all but directories
	Size   int64     `json:"size"`
	Time   time.Time `json:"time"`
	Writer string    `json:"writer"`

	top *tombstone
}

// Trash returns what was deleted at or below a path and has no successor there, the latest first.
func (h *History) Trash(ctx context.Context, below string) (found []Trashed, degraded bool, err error) {
	h.client.DHT().HurryWriters(ctx) // a survey recalls no lease
	open := h.indexTombstones
	if below == "" {
		open = h.noTombstones
	}
	ts, err := open(ctx)
	if err != nil {
		return nil, false, err
	}
	found, err = ts.trash(ctx, below)
	return found, ts.degraded, err
}

func (ts *tombstones) trash(ctx context.Context, below string) ([]Trashed, error) {
	if err := ts.readBelow(ctx, below); err != nil {
		return nil, err
	}
	var gone []Trashed
	for _, tomb := range ts.all {
		at, now, err := ts.locate(ctx, tomb.place)
		if err != nil {
			return nil, err
		}
		if now.Type == 0 && (below == "" || strings.HasPrefix(at+"/", below+"/")) {
			gone = append(gone, Trashed{Path: at, top: tomb})
		}
	}
	// A directory comes before what it takes with it.
	slices.SortStableFunc(gone, func(a, b Trashed) int { return cmp.Compare(len(a.Path), len(b.Path)) })
	found, listed := []Trashed{}, map[string]bool{}
	for _, t := range gone {
		if !listed[t.Path] {
			found = append(found, ts.describe(t.Path, t.top, listed))
		}
	}
	slices.SortStableFunc(found, func(a, b Trashed) int { return b.Time.Compare(a.Time) })
	return found, nil
}

// describe sums up what was deleted together with top, and adds the paths of all that to listed.
func (ts *tombstones) describe(at string, top *tombstone, listed map[string]bool) Trashed {
	t := Trashed{Path: at, Type: vfs.TypeName(top.kind), Time: time.Unix(0, top.deleted.Time), Writer: ts.tree.WriterName(top.deleted.Dot.Actor), top: top}
	batch := ts.batchOf(top)
	var count func(string, *tombstone)
	count = func(at string, tomb *tombstone) {
		if listed[at], t.Size = true, t.Size+tomb.size; tomb.kind != vfs.TypeDir {
			t.Files++
		}
		for _, child := range batch[tomb.id] {
			count(path.Join(at, child.place.Name), child)
		}
	}
	count(at, top)
	return t
}

// Revision identifies the delete, and how much of what it took is still kept.
func (t Trashed) Revision() vfs.Revision {
	return vfs.DigestRevision(t.top.id, t.top.deleted.Dot, t.Files, t.Size)
}

// DeletedDir is a directory in the trash, and what was deleted from it in the same batch.
type DeletedDir struct {
	Trashed
	Entries []Trashed // sorted by name
}

// DeletedDir returns what a restore of a path from the top of the volume would bring back.
// That is nil if something has the path now, or if what was deleted there last is no directory.
func (h *History) DeletedDir(ctx context.Context, at string) (dir *DeletedDir, degraded bool, err error) {
	h.client.DHT().HurryWriters(ctx) // a survey recalls no lease
	ts, err := h.indexTombstones(ctx)
	if err != nil {
		return nil, false, err
	}
	t, err := ts.deletedAt(ctx, at)
	if t == nil || t.top.kind != vfs.TypeDir {
		return nil, ts.degraded, err
	}
	batch, err := ts.wholeBatchOf(ctx, t.top)
	if err != nil {
		return nil, false, err
	}
	dir = &DeletedDir{Trashed: *t}
	for _, tomb := range batch[t.top.id] {
		dir.Entries = append(dir.Entries, ts.describe(path.Join(at, tomb.place.Name), tomb, map[string]bool{}))
	}
	slices.SortFunc(dir.Entries, func(a, b Trashed) int { return strings.Compare(a.Path, b.Path) })
	return dir, ts.degraded, nil
}

// deletedAt returns what was deleted last at a path, or nil if there is none or something has the path now.
func (ts *tombstones) deletedAt(ctx context.Context, at string) (*Trashed, error) {
	if _, kind, err := ts.follow(ctx, at); err != nil || kind != 0 {
		return nil, err
	}
	tomb, err := ts.lastAt(ctx, at)
	if tomb == nil || err != nil {
		return nil, err
	}
	return new(ts.describe(at, tomb, map[string]bool{})), nil
}
