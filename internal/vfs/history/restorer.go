package history

import (
	"context"
	"fmt"
	"path"

	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// original is an inode of the past, with the name that a restore is to give it.
type original struct {
	name string
	id   ID
	load func(context.Context) (*inode.Inode, error)
	// children visits what was in a directory, in one part or several.
	children func(ctx context.Context, dir *inode.Inode, visit func([]original) error) error
}

// fromVersion returns the merge of some versions of an inode, without children.
func (a *archive) fromVersion(heads ...blockstore.Head) original {
	return original{id: heads[0].ID, load: func(ctx context.Context) (*inode.Inode, error) { return a.load(ctx, heads...) }}
}

// fromTombstone returns a deleted inode, whose children are those in batch.
func (a *archive) fromTombstone(tomb *tombstone, batch map[ID][]*tombstone) original {
	it := a.fromVersion(tomb.heads...)
	it.name = tomb.place.Name
	it.children = func(_ context.Context, _ *inode.Inode, visit func([]original) error) error {
		var children []original
		for _, child := range batch[tomb.id] {
			children = append(children, a.fromTombstone(child, batch))
		}
		return visit(children)
	}
	return it
}

// fromTree returns an inode as a tree has it, such as that of a view of the past.
func fromTree(t *vfs.Tree, name string, w want) original {
	it := original{name: name, id: w.ID}
	it.load = func(ctx context.Context) (*inode.Inode, error) {
		_, n, err := t.Read(ctx, w)
		return n, err
	}
	it.children = func(ctx context.Context, dir *inode.Inode, visit func([]original) error) error {
		return t.EachPage(ctx, dir, func(page []inode.Listed) error {
			var children []original
			for _, entry := range page {
				children = append(children, fromTree(t, entry.Name, vfs.WantOf(entry.Named[0])))
			}
			return visit(children)
		})
	}
	return it
}

// Restored is what a restore did. Its paths are from the top of the volume, and are outside text.
type Restored struct {
	Files     int      `json:"files"` // all but directories
	Dirs      int      `json:"directories"`
	Size      int64    `json:"size"`
	Unchanged int      `json:"unchanged"`
	Replaced  int      `json:"replaced"` // what was there is in the path's history
	Aside     []string `json:"aside"`    // the new names of what was in the way
	Failed    int      `json:"failed"`
	Failures  []string `json:"failures"` // the first of them, each with its reason
	Degraded  bool     `json:"degraded"`
	Trashed   int      `json:"trashed"` // the newer files and directories that an exact restore has removed
	// Planned has the first changes that a dry run has found.
	Planned []Planned `json:"planned,omitempty"`
}

// Planned is a change that a restore would make: restore, replace, set_aside or trash.
type Planned struct {
	Action string `json:"action"`
	Path   string `json:"path"`
}

// RestoreOptions are for a restore of a moment.
type RestoreOptions struct {
	DryRun bool // it changes nothing, and says what it would do
	Exact  bool // it also moves what wasn't there then to the trash
}

// restorer writes originals into the present.
type restorer struct {
	*tombstones
	past *History
	Restored
	RestoreOptions
	within   map[ID]bool // the old directories that are being restored
	progress func(Restored)
}

// withRestorer gives work a restorer, and waits until what that wrote has been sent.
func (h *History) withRestorer(ctx context.Context, opts RestoreOptions, progress func(Restored), work func(*restorer) error) (Restored, error) {
	if h.tree.ReadOnly() && !opts.DryRun {
		return Restored{}, vfs.ErrReader
	}
	defer h.client.Protect()()
	if err := h.volume.Commit(ctx); err != nil {
		return Restored{}, err
	}
	h.client.DHT().HurryWriters(ctx) // a survey recalls no lease
	ts, err := h.indexTombstones(ctx)
	if err != nil {
		return Restored{}, err
	}
	r := &restorer{tombstones: ts, past: h, RestoreOptions: opts, within: map[ID]bool{}, progress: progress}
	r.Aside, r.Failures, r.Degraded = []string{}, []string{}, ts.degraded
	if err = work(r); err == nil {
		_, err = h.client.Journal().WaitAll(ctx)
	}
	return r.Restored, err
}

func (r *restorer) count(n *inode.Inode, written, replaced bool) {
	switch {
	case written && n.IsDir():
		r.Dirs++
	case written:
		r.Files, r.Size = r.Files+1, r.Size+n.Contents.Latest().Size
	case !n.IsDir():
		r.Unchanged++
	}
	if written && replaced {
		r.Replaced++
	}
}

// same reports whether what has a name now is as good as what had it then.
func (r *restorer) same(ctx context.Context, now, then *inode.Inode) bool {
	return now.Type == then.Type && (now.IsDir() || now.Target == then.Target && now.Rdev == then.Rdev &&
		now.Access.Latest().Perm == then.Access.Latest().Perm && r.tree.Equal(ctx, now.Contents.Latest(), then.Contents.Latest()))
}

// historyKeeps reports whether an inode may simply be replaced, by a directory or by anything else.
func (r *restorer) historyKeeps(old *inode.Inode, byDir bool) bool {
	return !old.IsDir() && !byDir && r.tree.Roster.Settings().Retention >= vfs.SafeRetention
}

// maxPlanned is how many changes a dry run lists.
const maxPlanned = 1000

func (r *restorer) note(action, at string) {
	if len(r.Planned) < maxPlanned {
		r.Planned = append(r.Planned, Planned{action, at})
	}
}

const maxFailures = 100 // that a restore names

func (r *restorer) fail(at string, why error) {
	if r.Failed++; len(r.Failures) < maxFailures {
		r.Failures = append(r.Failures, fmt.Sprintf("%s: %v", at, why))
	}
}

// failIfUnreadable reports whether what has a path's last name now can't be read, and then counts the path as failed.
func (r *restorer) failIfUnreadable(ctx context.Context, dir ID, at string) bool {
	s, err := r.tree.Find(ctx, want{ID: dir}, path.Base(at))
	if err != nil || !s.Taken() {
		return false
	}
	bad := r.unreadableNow(ctx, s.Child().ID)
	if bad == nil || !r.passOver(bad) {
		return false
	}
	r.fail(at, errs.New(errs.IO, "what is there now can't be read: if its writer has spoilt it, `p2pfs undo` takes that back"))
	return true
}
