package ui

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/vfs"
)

const (
	maxDeleted = 100_000         // names in one delete, as all are held in memory
	sendWait   = 5 * time.Second // for this node's changes to reach the replicas, before a delete
)

var errTooManyToDelete = errs.New(errs.Invalid, "it has over 100,000 files and folders: delete it in parts, or in a mount")

// deletion is all that deleting a path would remove.
type deletion struct {
	Files int   `json:"files"`
	Size  int64 `json:"size"`
	// Revision covers every name and its content. A folder's own says nothing of what is in it.
	Revision vfs.Revision `json:"revision"`
	// Unsent is set if the node has changes that no majority has. The trash may not get a new file among them.
	Unsent bool `json:"unsent"`

	names []deletedName // each folder before its entries
}

type deletedName struct {
	path, revision string
	folder         bool
}

// planDeletion fails with ErrChanged unless the path is as the page shows it.
func planDeletion(ctx context.Context, files *pathfs.FS, r request) (d deletion, err error) {
	top, digest := r.Path.inView(), sha256.New()
	if err := checkName(path.Base(top)); err != nil {
		return d, err
	}
	add := func(at string, info pathfs.Info) error {
		if len(d.names) == maxDeleted {
			return errTooManyToDelete
		}
		if d.names = append(d.names, deletedName{at, info.Revision, info.Mode.IsDir()}); !info.Mode.IsDir() {
			d.Files, d.Size = d.Files+1, d.Size+info.Size
		}
		_, err := fmt.Fprintf(digest, "%q %s\n", at, info.Revision)
		return err
	}
	info, err := files.Lstat(ctx, top)
	if err != nil {
		return d, err
	} else if vfs.Revision(info.Revision) != r.Shown[r.Path] {
		return d, vfs.ErrChanged
	}
	if err = add(top, info); err == nil && info.Mode.IsDir() {
		err = files.Below(ctx, top, add)
	}
	d.Revision = vfs.DigestRevision(digest.Sum(nil))
	return d, err
}

// previewDelete also has the files sent, as the trash gets only what has left this machine.
func previewDelete(ctx context.Context, files *pathfs.FS, r request) (deletion, error) {
	d, err := planDeletion(ctx, files, r)
	if err != nil {
		return d, err
	}
	ctx, cancel := context.WithTimeout(ctx, sendWait)
	defer cancel()
	d.Unsent = files.Sync(ctx) != nil
	return d, nil
}

// confirmDelete removes what a preview has counted, each name only while it is as it was then.
func confirmDelete(ctx context.Context, files *pathfs.FS, r request) (done bool, err error) {
	d, err := planDeletion(ctx, files, r)
	if err != nil {
		return false, err
	} else if d.Revision != r.Revision {
		return false, vfs.ErrChanged
	}
	for i, name := range entriesFirst(d.names) {
		switch err := files.RemoveIf(ctx, name.path, name.revision); {
		case err == nil, i > 0 && errs.KindOf(err) == errs.NotExist: // a database's log goes with it
		case i == 0:
			return false, err
		default:
			return false, partlyDeleted(name.path, err)
		}
	}
	return true, nil
}

// entriesFirst moves each folder behind its entries. They keep their order, for which vfs takes leases in batches.
func entriesFirst(names []deletedName) (ordered []deletedName) {
	var open []deletedName
	closeUpTo := func(folder string) {
		for last := len(open) - 1; last >= 0 && path.Clean(open[last].path) != folder; last-- {
			ordered, open = append(ordered, open[last]), open[:last]
		}
	}
	for _, name := range names {
		if closeUpTo(path.Dir(name.path)); name.folder {
			open = append(open, name)
		} else {
			ordered = append(ordered, name)
		}
	}
	closeUpTo("")
	return ordered
}

func partlyDeleted(at string, err error) error {
	cause := explain(err)
	if kind := errs.KindOf(err); kind == errs.NotEmpty || kind == errs.Busy {
		cause = "it has changed meanwhile, or is in use"
	}
	return errs.New(errs.Invalid, "only a part was deleted, and %s stays: %s", at, cause)
}
