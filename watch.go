package p2pfs

import (
	"cmp"
	"context"
	"io/fs"
	"iter"
	"time"

	"p2pfs/internal/node/watch"
	"p2pfs/internal/pathfs"
)

// Op is what a [Change] did.
type Op string

// The kinds of change. Applied in order to a listing of the folder, they give its present tree.
const (
	// Created is a new name. For a directory, all that is in it follows.
	Created = Op(watch.Create)
	// Saved is new content, or another file that has taken the name.
	Saved = Op(watch.Save)
	// Renamed moves OldName, with all that is below it, and replaces any file at Name.
	Renamed = Op(watch.Rename)
	// Deleted is a name that has gone, with all that was below it.
	Deleted = Op(watch.Delete)
	// AttributesChanged is another mode, owner, time or extended attribute.
	AttributesChanged = Op(watch.Attributes)
	// Missed says that changes were lost or are held up, so the folder has to be listed again. The stream goes on.
	Missed = Op(watch.Missed)
)

// Change is one change, or several to one file that were made close together.
type Change struct {
	Op Op
	// Name and OldName are from the top of the volume.
	Name, OldName string
	IsDir         bool
	// Writer is the name of the member that made the change, and Time is by that member's clock.
	Writer string
	Time   time.Time
}

// Watch returns the changes that any machine makes at and below a name, from the moment that it returns.
// The sequence can be used once. It ends when the loop is left, or with an error: that of ctx, or
// because the node has stopped. Cancel ctx to free it without a loop.
func (v *Volume) Watch(ctx context.Context, name string) (iter.Seq2[Change, error], error) {
	if err := checkName("watch", name); err != nil {
		return nil, err
	} else if v.detach == nil {
		return nil, &fs.PathError{Op: "watch", Path: name, Err: fs.ErrInvalid}
	}
	stream, err := v.client.Watch(ctx, name, nil)
	if err != nil {
		return nil, pathfs.PathError("watch", name, err)
	}
	return func(yield func(Change, error) bool) {
		defer stream.Close()
		for {
			c, err := stream.Next()
			if err != nil {
				yield(Change{}, pathfs.PathError("watch", name, err))
				return
			} else if !yield(Change{Op(c.Op), cmp.Or(c.Path, "."), c.From, c.Type == "directory", c.Writer, c.Time}, nil) {
				return
			}
		}
	}, nil
}
