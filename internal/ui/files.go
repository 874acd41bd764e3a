package ui

import (
	"bytes"
	"context"
	"path"
	"slices"
	"strings"

	"p2pfs/internal/control"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs"
)

const (
	conflictsPage = 20       // each takes several reads
	peekBytes     = 32 << 10 // of a text that is shown
)

// item is a row of a listing or of a search. Times are Unix milliseconds where a user can set them beyond the year 9999.
type item struct {
	Path   escaped  `json:"path"`
	Type   string   `json:"type"`
	Size   int64    `json:"size"`
	Time   int64    `json:"time"`
	Writer string   `json:"writer"`
	Tags   []string `json:"tags,omitempty"`
	Target escaped  `json:"target,omitempty"`
	Error  string   `json:"error,omitempty"`
}

func itemOf(at string, it vfs.Item) item {
	out := item{Path: escaped(at), Type: it.Type, Size: it.Size, Time: it.Time.UnixMilli(), Writer: it.Writer, Target: escaped(it.Target)}
	if it.Err != nil {
		out.Error = it.Err.Error()
	}
	return out
}

func (s *Server) list(ctx context.Context, v *vfs.Volume, r request) (rows[item], error) {
	items, more, err := v.Browse(ctx, string(r.Path), string(r.After), pageSize)
	out := paged(items, 0, pageSize, func(it vfs.Item) item { return itemOf(path.Join(string(r.Path), it.Name), it) })
	out.More, out.Warnings = more, control.Warnings(s.node.Degraded())
	return out, err
}

type event struct {
	vfs.Event
	To escaped `json:"to"`
}

func history(ctx context.Context, v *vfs.Volume, r request) (rows[event], error) {
	events, degraded, err := v.History(ctx, string(r.Path))
	slices.Reverse(events)
	out := paged(events, r.Skip, pageSize, func(e vfs.Event) event { return event{e, escaped(e.To)} })
	out.Warnings = control.Warnings(degraded)
	return out, err
}

type trashed struct {
	vfs.Trashed
	Path escaped `json:"path"`
}

func trash(ctx context.Context, v *vfs.Volume, r request) (rows[trashed], error) {
	found, degraded, err := v.Trash(ctx, "")
	out := paged(found, r.Skip, pageSize, func(t vfs.Trashed) trashed { return trashed{t, escaped(t.Path)} })
	out.Warnings = control.Warnings(degraded)
	return out, err
}

func restore(ctx context.Context, v *vfs.Volume, r request) (vfs.Restored, error) {
	return v.Restore(ctx, string(r.Path), vfs.Moment{Time: r.Time}, nil)
}

type excerpt struct {
	Text   string `json:"text"`
	Binary bool   `json:"binary"`
	Cut    bool   `json:"cut"`
}

func peek(ctx context.Context, v *vfs.Volume, r request) (excerpt, error) {
	var start bytes.Buffer
	version, err := v.Version(ctx, string(r.Path), r.Time)
	if err == nil {
		err = version.Copy(ctx, &start, peekBytes)
	}
	if text := start.String(); !strings.Contains(text, "\x00") {
		return excerpt{Text: text, Cut: version.Size() > peekBytes}, err
	}
	return excerpt{Binary: true}, err
}

type conflict struct {
	Copy    item    `json:"copy"`
	Path    escaped `json:"path"`    // that it lost, if its name tells
	Current *item   `json:"current"` // what has that path now
}

func (s *Server) conflicts(ctx context.Context, v *vfs.Volume, r request) (rows[conflict], error) {
	found, err := s.node.Conflicts(ctx)
	page := paged(found, r.Skip, conflictsPage, func(c node.Conflict) conflict {
		both := v.Rivalry(ctx, c.Path)
		out := conflict{Copy: itemOf(c.Path, both.Copy), Path: escaped(both.Path)}
		if both.Current != nil {
			out.Current = new(itemOf(both.Path, *both.Current))
		}
		return out
	})
	page.Warnings = control.Warnings(s.node.Degraded())
	return page, err
}

func settle(ctx context.Context, v *vfs.Volume, r request) (escaped, error) {
	kept, err := v.Choose(ctx, string(r.Path), r.Keep)
	return escaped(kept), err
}
