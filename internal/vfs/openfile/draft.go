package openfile

import (
	"context"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/errs"
)

var errSealed = errs.New(errs.Invalid, "the draft is finished, and takes no more changes")

// Draft is a private draft: content that belongs to no inode. It spills as an open file does, and
// garbage collection spares its blocks until Close. It is safe for concurrent use.
type Draft struct {
	file *File // it has no inode and no locks, and isn't among the open files

	// The file's queue covers these.
	begun, sealed bool
}

// NewDraft returns a draft that starts from some content. If it is to be written, no inode may have the ID.
func (t *Table) NewDraft(id pkb.ID, from inode.Content) *Draft {
	f := &File{ID: id, table: t, own: Stream{draft: inode.NewDraft(from)}}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drafts = append(t.drafts, f)
	return &Draft{file: f}
}

// Write copies p to an offset. What is never written is a hole.
func (d *Draft) Write(ctx context.Context, p []byte, offset int64) error {
	f := d.file
	if err := checkSpan(offset, int64(len(p))); err != nil {
		return err
	}
	ctx = journal.Begin(ctx)
	if err := f.throttle(ctx); err != nil {
		return err
	}
	return d.change(ctx, offset+int64(len(p)), func() error {
		err := f.spillIfFull(ctx, &f.own)
		if err == nil {
			f.own.draft.Write(p, offset)
		}
		return err
	})
}

// Truncate sets the size.
func (d *Draft) Truncate(ctx context.Context, size int64) error {
	if err := checkSpan(0, size); err != nil {
		return err
	}
	return d.change(ctx, size, func() error { return d.file.own.draft.Truncate(ctx, d.file.blocks().IO(), size) })
}

// change runs apply in a turn. That changes nothing beyond end.
func (d *Draft) change(ctx context.Context, end int64, apply func() error) error {
	f, client := d.file, d.file.table.Client
	if err := f.lock(ctx); err != nil {
		return err
	}
	defer f.unlock()
	if d.sealed {
		return errSealed
	}
	if err := client.Room(f.ID); err != nil {
		return err
	}
	if !d.begun && end > inode.MaxInline {
		if err := client.Journal().BeginDraft(f.ID); err != nil {
			return err
		}
		d.begun = true
	}
	return apply()
}

// Seal ends the writing, and returns the content once its blocks have got as far as they can. So a version that
// links them holds up no directory, and none is made if the pool refuses them. That version must adopt the ID, if there is one.
func (d *Draft) Seal(ctx context.Context) (content inode.Content, adopts *pkb.ID, err error) {
	f := d.file
	if err := f.lock(ctx); err != nil {
		return content, nil, err
	}
	d.sealed = true
	content, err = f.seal(ctx, &f.own)
	begun := d.begun
	if f.unlock(); err != nil || !begun {
		return content, nil, err
	}
	return content, &f.ID, f.table.Client.Wait(ctx, f.ID)
}

// Close drops the draft, and those of its blocks that are still in the journal and that no version has adopted.
func (d *Draft) Close() {
	f, t := d.file, d.file.table
	_ = f.lock(context.Background()) // only a context makes it fail
	defer f.unlock()
	if f.state.spill != nil {
		<-f.state.spill.done
	}
	if d.begun {
		if err := journal.EndDraft(t.Client.Journal(), f.ID); err != nil {
			t.Log.Warn("can't drop an unfinished file from the journal", "err", err) // the next start does
		}
	}
	d.begun, d.sealed, f.state.spill, f.own.draft = false, true, nil, inode.NewDraft(inode.Content{})
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drafts = slices.DeleteFunc(t.drafts, func(o *File) bool { return o == f })
}

// AddDraftRoots keeps garbage collection from the blocks of all private drafts.
func (t *Table) AddDraftRoots(ctx context.Context, roots *dht.Roots) error {
	t.mu.Lock()
	drafts := slices.Clone(t.drafts)
	t.mu.Unlock()
	for _, f := range drafts {
		if err := f.lock(ctx); err != nil {
			return err
		}
		err := f.awaitSpill(ctx) // only the journal tells what the blocks of a spill link
		if links := f.own.draft.View(0, 0).Content.Links(); len(links) > 0 {
			roots.AddInode(f.ID, links...)
		}
		if f.unlock(); err != nil {
			return err
		}
	}
	return nil
}
