package history

import (
	"cmp"
	"context"
	"path"
	"slices"
	"sort"
	"strings"
	"time"

	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/deleted"
)

// batchGap is the longest pause within a batch: deletes that are undone together, such as those of an rm -r.
const batchGap = time.Minute

// tombstones has the deletes that one command has needed so far. It isn't safe for concurrent use.
type tombstones struct {
	*archive
	places   *deleted.Places // which to read for a path
	asked    map[ID]bool     // the inodes that have been read, with a tombstone or not
	all      []*tombstone    // the latest first
	byID     map[ID]*tombstone
	children map[ID][]*tombstone // the latest first
	dirs     map[ID]location
	linked   map[ID]ID           // by old inode, the live one that a restore links its other names to
	standIns map[ID]*inode.Inode // for the directories that can't be read now; nil if nothing can stand in
	degraded bool
}

// location is a directory's path, or the last that it had, and the directory that is there now, if one is.
type location struct {
	path string
	live *ID
}

// lostAndFound stands for a directory that is in a loop, or has been collected.
const lostAndFound = "lost+found"

// noTombstones returns tombstones of which none has been read, once this node's changes so far have gone out.
func (a *archive) noTombstones(ctx context.Context) (*tombstones, error) {
	root := a.tree.Root()
	return &tombstones{
		archive: a, asked: map[ID]bool{}, byID: map[ID]*tombstone{}, children: map[ID][]*tombstone{},
		dirs: map[ID]location{root: {live: &root}}, linked: map[ID]ID{}, standIns: map[ID]*inode.Inode{},
	}, a.sendJournal(ctx)
}

// indexTombstones is noTombstones, with the places of all that is deleted now.
func (a *archive) indexTombstones(ctx context.Context) (*tombstones, error) {
	ts, err := a.noTombstones(ctx)
	if err == nil {
		ts.places, err = a.tree.Deleted.Update(ctx, func(s *dht.RangeListing) error { return a.checkAnswers(s, &ts.degraded) })
	}
	return ts, err
}

// readBelow reads the tombstones at and below a path. For the top, it needs no places.
func (ts *tombstones) readBelow(ctx context.Context, at string) error {
	if top, _, _ := strings.Cut(at, "/"); top == "" || top == lostAndFound {
		return ts.readListed(ctx, dht.Scope{Deleted: true})
	}
	// The directory may have got there by a move that only its lease's holder has.
	var live []ID
	if w, kind, err := ts.follow(ctx, at); err == nil && kind == vfs.TypeDir {
		live = append(live, w.ID)
	}
	return ts.read(ctx, ts.places.Below(at, live...))
}

// read reads the tombstones of those inodes that are deleted, as the replicas have them now.
func (ts *tombstones) read(ctx context.Context, ids []ID) error {
	var keys []blockstore.Key
	for _, id := range slices.SortedFunc(slices.Values(ids), ID.Compare) {
		if !ts.asked[id] {
			keys = append(keys, id)
		}
	}
	var scopes []dht.Scope
	for part := range slices.Chunk(slices.Compact(keys), dht.MaxKeys) {
		scopes = append(scopes, dht.Scope{Deleted: true, Keys: part})
	}
	return ts.readListed(ctx, scopes...)
}

func (ts *tombstones) readListed(ctx context.Context, scopes ...dht.Scope) error {
	var found [][]blockstore.Head
	for _, scope := range scopes {
		err := ts.list(ctx, scope, &ts.degraded, func(id ID, heads []blockstore.Head) {
			if !ts.asked[id] {
				found, ts.asked[id] = append(found, latest(heads)), true
			}
		})
		if err != nil {
			return err
		}
	}
	read, err := call.Gather(ctx, found, ts.readTombstone)
	if err != nil {
		return err
	}
	var links []*tombstone
	for _, tomb := range slices.DeleteFunc(read, func(tomb *tombstone) bool { return tomb == nil }) {
		ts.byID[tomb.id], ts.children[tomb.place.Parent] = tomb, append(ts.children[tomb.place.Parent], tomb)
		ts.all, links = append(ts.all, tomb), append(links, tomb.others...)
	}
	// A link that went long before its file took nothing with it.
	ts.addLinks(links, func(tomb *tombstone) bool { return tomb.deleted.Time >= ts.byID[tomb.id].deleted.Time-int64(batchGap) })
	return nil
}

// addLinks adds removed hard links to the batches that they were deleted in. Those
// for which alone is true are in the trash by themselves too.
func (ts *tombstones) addLinks(names []*tombstone, alone func(*tombstone) bool) {
	for _, tomb := range names {
		ts.children[tomb.place.Parent] = append(ts.children[tomb.place.Parent], tomb)
		if alone(tomb) {
			ts.all = append(ts.all, tomb)
		}
	}
	latestFirst := func(a, b *tombstone) int { return b.deleted.Compare(a.deleted) }
	slices.SortStableFunc(ts.all, latestFirst)
	for _, children := range ts.children {
		slices.SortStableFunc(children, latestFirst)
	}
}

// batchOf returns what was deleted in one batch with top and below it, by directory.
func (ts *tombstones) batchOf(top *tombstone) map[ID][]*tombstone {
	below, seen := []*tombstone{top}, map[inode.Place]bool{top.place: true}
	for i := 0; i < len(below); i++ {
		for _, tomb := range ts.children[below[i].id] {
			if !seen[tomb.place] {
				below, seen[tomb.place] = append(below, tomb), true
			}
		}
	}
	below = below[1:]
	slices.SortStableFunc(below, func(x, y *tombstone) int { return cmp.Compare(y.deleted.Time, x.deleted.Time) })
	batch, began := map[ID][]*tombstone{}, top.emptied
	for _, tomb := range below {
		if tomb.deleted.Time < began-int64(batchGap) {
			break
		}
		began = min(began, tomb.deleted.Time)
		batch[tomb.place.Parent] = append(batch[tomb.place.Parent], tomb)
	}
	return batch
}

// began returns when the delete of top began, which for a directory is that of the first thing in it.
func (ts *tombstones) began(top *tombstone) int64 {
	began := top.deleted.Time
	for _, inside := range ts.batchOf(top) {
		for _, tomb := range inside {
			began = min(began, tomb.deleted.Time)
		}
	}
	return began
}

// dir returns a directory's location, whether it is deleted or not.
func (ts *tombstones) dir(ctx context.Context, id ID) (location, error) {
	if w, known := ts.dirs[id]; known {
		return w, nil
	}
	ts.dirs[id] = location{path: lostAndFound}
	var place inode.Place
	if tomb := ts.byID[id]; tomb != nil {
		place = tomb.place
	} else {
		n, err := ts.current(ctx, want{ID: id, MayLack: true})
		if err != nil {
			n, err = ts.lastReadable(ctx, id, err)
		}
		if n == nil {
			return ts.dirs[id], err
		}
		if into, moved := n.Redirect(); moved {
			w, err := ts.dir(ctx, into)
			ts.dirs[id] = w
			return w, err
		}
		place = n.Home()
	}
	at, now, err := ts.locate(ctx, place)
	w := location{path: at}
	if now.Type == vfs.TypeDir {
		w.live = &now.ID
	}
	ts.dirs[id] = w
	return w, err
}

// locate returns a place's path, and what has that path now. That is of type 0 if nothing has.
func (ts *tombstones) locate(ctx context.Context, place inode.Place) (string, inode.Entry, error) {
	above, err := ts.dir(ctx, place.Parent)
	var named inode.Facts[inode.Entry]
	if err == nil && above.live != nil {
		named, err = ts.find(ctx, *above.live, place.Name)
	}
	return path.Join(above.path, place.Name), named.Latest(), err
}

// find returns a directory's entries for a name: its present ones, or the last that can be read.
func (ts *tombstones) find(ctx context.Context, id ID, name string) (inode.Facts[inode.Entry], error) {
	dir, spoilt := ts.standIns[id]
	if !spoilt {
		s, failed := ts.tree.Find(ctx, want{ID: id}, name)
		if failed == nil {
			return s.Entries, nil
		}
		var err error
		if dir, err = ts.current(ctx, want{ID: id}); err != nil {
			dir, err = ts.lastReadable(ctx, id, err)
		} else if ts.passOverEntries(ctx, id, dir, failed) {
			dir = nil
		} else {
			err = failed
		}
		if err != nil {
			return nil, err
		}
		ts.standIns[id] = dir
	}
	if dir == nil {
		return nil, nil
	}
	return call.Step(ctx, func(ctx context.Context) (inode.Facts[inode.Entry], error) { return dir.Named(ctx, ts.tree.IO(), name) })
}

// lastAt returns what was deleted last at a path, or nil.
func (ts *tombstones) lastAt(ctx context.Context, at string) (*tombstone, error) {
	if err := ts.readBelow(ctx, at); err != nil {
		return nil, err
	}
	for _, tomb := range ts.all {
		if tomb.place.Name != path.Base(at) {
			continue
		}
		if above, err := ts.dir(ctx, tomb.place.Parent); err != nil || path.Join(above.path, tomb.place.Name) == at {
			return tomb, err
		}
	}
	return nil, nil
}

// findLiveLinks adds the names that went with a delete, of files that still have
// another. Such a file isn't deleted, so this reads all that have changed since.
// began says when the delete began, as far as the names so far tell.
func (ts *tombstones) findLiveLinks(ctx context.Context, began func() int64, alone func(*tombstone) bool) error {
	var unread [][]blockstore.Head // the latest first
	_, err := ts.survey(ctx, dht.Scope{}, func(id ID, heads []blockstore.Head) {
		if heads = latest(heads); ts.byID[id] == nil && slices.ContainsFunc(heads, func(head blockstore.Head) bool { return !head.Deleted }) {
			unread = append(unread, heads)
		}
	})
	slices.SortStableFunc(unread, func(a, b []blockstore.Head) int { return cmp.Compare(b[0].Time, a[0].Time) })
	for err == nil {
		since := began() - int64(batchGap)
		count := sort.Search(len(unread), func(i int) bool { return unread[i][0].Time < since })
		if count == 0 {
			break
		}
		var found [][]*tombstone
		found, err = call.Gather(ctx, unread[:count], ts.removedLinks)
		names := slices.Concat(found...)
		for _, tomb := range names {
			ts.linked[tomb.id] = tomb.id
		}
		ts.addLinks(names, alone)
		unread = unread[count:]
	}
	return err
}

// wholeBatchOf is batchOf with the names of files that still have another name, and so no tombstone.
func (ts *tombstones) wholeBatchOf(ctx context.Context, top *tombstone) (_ map[ID][]*tombstone, err error) {
	if top.kind == vfs.TypeDir {
		err = ts.findLiveLinks(ctx, func() int64 { return ts.began(top) }, func(*tombstone) bool { return false })
	}
	return ts.batchOf(top), err
}
