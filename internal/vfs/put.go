package vfs

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/openfile"
)

// maxPuts is how many files share a transaction. Each that it replaces costs a lease, and all must be had within one deadline.
const maxPuts = 64

var (
	errDraftUsed = errs.New(errs.Invalid, "the draft has been put already")
	errNoFile    = errs.New(errs.Exist, "what has that name is no regular file")
)

// Draft is content for Put, which nobody else can see. It must be closed, after its Put or instead of one.
type Draft struct {
	*openfile.Draft
	used atomic.Bool
}

// NewDraft returns an empty draft.
func (v *Volume) NewDraft() (*Draft, error) {
	if v.tree.ReadOnly() {
		return nil, errs.ReadOnly
	}
	key, err := v.tree.client.NewKey()
	if err != nil {
		return nil, err
	}
	return &Draft{Draft: v.tree.files.NewDraft(key.ID(), inode.Content{})}, nil
}

// Put is a whole file to be stored under a name, and then the outcome.
type Put struct {
	Name  string
	Data  []byte // the content, unless Draft is set
	Draft *Draft
	Spec  Spec // for a new file
	// Xattrs are set beside those that the file has.
	Xattrs map[string][]byte
	// Admit is given the file that has the name, or nil. It refuses the put, or returns the attributes to set.
	// Its last call is part of the transaction, under the leases of the directory and the file, and must not wait.
	Admit func(old *Attr) (Change, error)

	Attr Attr // as the put left the file
	Err  error
}

// putting is a Put that is under way.
type putting struct {
	*Put
	content inode.Content
	adopts  *pkb.ID
	owned   *Draft // made for Data
	claimed bool   // it has set Draft.used
	stored  bool   // its version is in the journal

	// These belong to one attempt.
	dentry Dentry
	key    pkb.Key // if the name is free
}

// Put stores whole files in a directory, in order, with up to maxPuts in a transaction. A free name gets
// a new file in a single version. A file that has the name keeps its inode, and gets the content in a single
// version; its companions go with the old content. Each put has its own outcome, but once replicas
// can't be reached, the rest fail too.
func (fs *FS) Put(ctx context.Context, dir ID, puts []*Put) {
	fs = fs.exclusive()
	var stop error
	for some := range slices.Chunk(puts, maxPuts) {
		left := make([]*putting, len(some))
		for i, p := range some {
			left[i], p.Err = &putting{Put: p}, stop
		}
		if stop == nil {
			stop = putAll(ctx, fs, dir, left)
		}
	}
}

// putAll returns the error that ends the work, if one does.
func putAll(ctx context.Context, fs *FS, dir ID, all []*putting) (stop error) {
	var large []*putting
	for _, p := range all {
		if p.Err = p.check(); p.Draft == nil && len(p.Data) <= inode.MaxInline {
			p.content = inode.Content{Size: int64(len(p.Data)), Inline: bytes.Clone(p.Data)}
		} else if p.Err == nil {
			large = append(large, p)
		}
	}
	_, stop = call.GatherLong(ctx, large, func(ctx context.Context, p *putting) (struct{}, error) { return p.fail(p.seal(ctx, fs)) })
	unfinished := func(p *putting) bool { return p.Err == nil && !p.stored }
	for i := 0; i < len(all) && stop == nil; i++ {
		if unfinished(all[i]) {
			_, stop = all[i].fail(fs.separate(ctx, dir, all[i].Name))
		}
	}
	for stop == nil && slices.ContainsFunc(all, unfinished) {
		var round []*putting
		stop = fs.tree.Change(ctx, func(ctx context.Context) (_ Pending, err error) {
			if round, err = prepareRound(ctx, fs, dir, all); err != nil || len(round) == 0 {
				return Pending{}, err
			}
			return commitRound(ctx, fs, round)
		})
		for _, p := range round {
			p.Err = cmp.Or(p.Err, stop) // it may be stored, but not published
		}
	}
	for _, p := range all {
		if unfinished(p) {
			p.Err = stop
		}
		if p.owned != nil {
			p.owned.Close()
		} else if p.claimed && !p.stored {
			p.Draft.used.Store(false)
		}
	}
	return stop
}

// fail records an error as the put's outcome. It returns one that the other puts would wait for too.
func (p *putting) fail(err error) (_ struct{}, stop error) {
	if kind := errs.KindOf(err); kind == errs.Unreachable || kind == errs.Interrupted {
		return struct{}{}, err
	}
	p.Err = err
	return struct{}{}, nil
}

func (p *Put) check() error {
	for name, value := range p.Xattrs {
		if err := checkXattr(name, value); err != nil {
			return err
		}
	}
	return CheckName(p.Name)
}

// seal gets the content of a put that has blocks.
func (p *putting) seal(ctx context.Context, fs *FS) (err error) {
	draft := p.Draft
	if draft == nil {
		if p.owned, err = fs.Volume().NewDraft(); err != nil {
			return err
		}
		draft, err = p.owned, p.owned.Write(ctx, p.Data, 0)
	} else if p.claimed = draft.used.CompareAndSwap(false, true); !p.claimed {
		err = errDraftUsed // only one version can adopt its blocks
	}
	if err == nil {
		p.content, p.adopts, err = draft.Seal(ctx)
	}
	// The caller's draft may be old, and the directory would wait for ever for a version that links what has been collected.
	if guest := fs.tree.client.Guest; err == nil && guest != nil && p.Draft != nil {
		err = guest.Keep(ctx, p.content.Links())
	}
	return err
}

// prepareRound returns the next puts that can share a transaction, since they are of different names and inodes.
func prepareRound(ctx context.Context, fs *FS, dir ID, all []*putting) (round []*putting, err error) {
	var replacing []*putting
	for _, p := range all {
		if p.Err != nil || p.stored {
			continue
		}
		if p.dentry, err = fs.tree.Find(ctx, want{ID: dir, Write: true}, p.Name); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(round, func(o *putting) bool {
			return o.Name == p.Name || p.dentry.Taken() && o.dentry.Entries.Latest().ID == p.dentry.Child().ID
		}) {
			break
		}
		if round = append(round, p); p.dentry.Taken() {
			replacing = append(replacing, p)
		} else if p.key, err = fs.tree.client.NewKey(); err != nil {
			return nil, err
		}
	}
	_, err = call.Gather(ctx, replacing, func(ctx context.Context, p *putting) (struct{}, error) { return p.fail(p.prepareFile(ctx, fs)) })
	return slices.DeleteFunc(round, func(p *putting) bool { return p.Err != nil }), err
}

// prepareFile reads the file that has the name. What has been written to it here and not closed comes first, so that history has it.
func (p *putting) prepareFile(ctx context.Context, fs *FS) error {
	t, w := fs.tree, p.dentry.Child()
	switch p.dentry.kind() {
	case TypeFile:
	case TypeDir:
		return errs.IsDir
	default:
		return errNoFile
	}
	if err := t.Prepare(ctx, w, false); err != nil {
		return err
	}
	f := t.files.Get(w.ID)
	if f == nil {
		return nil
	} else if f.Locks.Connected() {
		return errs.New(errs.Busy, "the database is in use")
	}
	old, err := fs.stat(ctx, w)
	if err == nil {
		_, err = p.Admit(&old)
	}
	if err == nil {
		err = f.VerifyLocks(ctx)
	}
	if err != nil {
		return err
	}
	return f.CommitConfirmed(ctx)
}

// commitRound is the transaction of some puts.
func commitRound(ctx context.Context, fs *FS, round []*putting) (Pending, error) {
	t := fs.tree
	var wants []want // for each put its directory, and then its file or the directory again
	var born []ID
	for _, p := range round {
		if dir := (want{ID: p.dentry.Dir}); p.dentry.Taken() {
			wants = append(wants, dir, p.dentry.Child())
		} else {
			wants, born = append(wants, dir, dir), append(born, p.key.ID())
		}
	}
	written := make([]*edit, len(round))
	m, err := t.Transact(ctx, wants, func(tx *tx, e []*edit) ([]stage, error) {
		for i, p := range round {
			if err := p.dentry.CheckUnchanged(ctx, e[2*i]); err != nil {
				return nil, err
			}
		}
		var files, dirs stage
		for i, p := range round {
			dir, file := e[2*i], e[2*i+1]
			if !p.dentry.Taken() {
				file = tx.New(p.key, TypeFile)
			}
			if p.Err = p.fill(fs, dir, file); p.Err != nil {
				continue
			}
			if files, written[i] = append(files, file), file; !p.dentry.Taken() {
				if err := t.Attach(ctx, dir, file, Naming{Name: p.Name}); err != nil {
					return nil, err
				}
				dirs = append(dirs, dir)
			}
		}
		if len(files) == 0 {
			return nil, nil
		}
		return []stage{files, dirs}, nil
	}, born...)
	for i, file := range written {
		if file == nil || err != nil {
			continue
		}
		if f := t.files.Get(file.ID); f != nil {
			_ = f.Refresh(context.WithoutCancel(ctx)) // after an error, its next open or stat does
		}
		round[i].stored, round[i].Attr = true, committedAttr(fs, file.ID, file.Inode, file.Contents[0])
	}
	return m, err
}

// fill makes a file's next version.
func (p *putting) fill(fs *FS, dir, file *edit) error {
	t := fs.tree
	var old *Attr
	if p.dentry.Taken() {
		old = new(fs.attr(file.ID, file.Inode))
	}
	change, err := p.Admit(old)
	if err == nil {
		err = t.client.Room(file.ID)
	}
	if err != nil {
		return err
	}
	if old == nil {
		t.initialiseIn(dir, file, p.Name, p.Spec)
	} else if change.Mtime == nil {
		change.Mtime = new(t.Now())
	}
	content, others := p.content, file.Contents
	if len(others) > 0 { // any other content is a conflict that has yet to get its copy
		content.FencingToken, others = others[0].Value.FencingToken, others.Without(others[0].SameValue)
	}
	file.Contents, file.Adopts = others.With(file.Stamp, content), p.adopts
	t.storable(change).apply(file)
	for _, name := range slices.Sorted(maps.Keys(p.Xattrs)) {
		if err := setXattr(file, name, p.Xattrs[name], XattrFlags{}); err != nil {
			return err
		}
	}
	return nil
}

// SendAll returns once a majority has this node's changes so far, or else, degraded, all the replicas that it can reach.
func (v *Volume) SendAll(ctx context.Context) (degraded bool, err error) {
	return v.tree.client.SendAll(ctx)
}
