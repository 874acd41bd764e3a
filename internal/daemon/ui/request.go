package ui

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

// Limits on the page's server.
const (
	maxConnections = 128
	maxRequest     = 64 << 10         // bytes, of the headers and of any body but an upload
	requestTimeout = 15 * time.Second // for a request to arrive, and for each part of a reply to leave
)

const (
	pageSize = 100 // rows
	maxPages = 10  // in one answer, for a page that returns to its place
)

// cursor is a row's place in its list, whatever other rows come and go. Lists
// are sorted by it. It travels in hex, so that the page can compare cursors too.
type cursor string

func (c cursor) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, []byte(c)), nil }

func (c *cursor) UnmarshalText(text []byte) error {
	plain, err := hex.AppendDecode(nil, text)
	*c = cursor(plain)
	return err
}

// latestFirst returns a cursor that falls as the time rises.
func latestFirst(t time.Time) cursor {
	return cursor(binary.BigEndian.AppendUint64(nil, math.MaxInt64-uint64(t.UnixNano())))
}

// rows is one page of a list.
type rows[T any] struct {
	Rows     []T      `json:"rows"`
	More     bool     `json:"more"`
	Warnings []string `json:"warnings,omitempty"`
}

// firstRows translates up to limit items.
func firstRows[In, Out any](all []In, limit int, translate func(In) Out) rows[Out] {
	out := rows[Out]{Rows: []Out{}, More: len(all) > limit}
	for _, it := range all[:min(len(all), limit)] {
		out.Rows = append(out.Rows, translate(it))
	}
	return out
}

// escaped is a path from the top of the volume, a name or a part of a file. It travels percent-encoded, as JSON would change bytes that aren't UTF-8.
type escaped string

func (e escaped) MarshalText() ([]byte, error) {
	return []byte(strings.ReplaceAll(url.PathEscape(string(e)), "%2F", "/")), nil
}

func (e *escaped) UnmarshalText(text []byte) error {
	plain, err := url.PathUnescape(string(text))
	*e = escaped(plain)
	return err
}

// request has the arguments of every route.
type request struct {
	Path  escaped
	Paths []escaped // of uploads
	Name  escaped   // as it was typed
	After cursor    // of the last row of the page before
	Limit int       // rows, if more than a page is wanted
	Time  time.Time // of a version, as its history gives it, or when an upload was modified
	// Shown has the revisions of what the page displays of the paths that an action concerns.
	Shown map[escaped]vfs.Revision
	Keep  string
	Other escaped // what to compare Path with
	Query string
	Pass  string // of a download
	ID    string // of a share link

	Role, Expires, To string

	Writer, Since string       // of an undo, whose confirmation has Time instead of Since
	Revision      vfs.Revision // of its preview or a delete's, or of what an upload replaces
}

// asShown returns a context in which a change is refused unless the paths are still as the page displays them.
func (r request) asShown(ctx context.Context) context.Context {
	paths := map[string]vfs.Revision{}
	for at, revision := range r.Shown {
		paths[string(at)] = revision
	}
	return vfs.Expect(ctx, paths)
}

func (r request) rowsWanted(page int) int { return min(max(r.Limit, page), maxPages*page) }

// attrRevision stands in for the revision of a search's match, of which the index has only attributes.
func attrRevision(size int64, modified time.Time) vfs.Revision {
	if year := modified.UTC().Year(); year < 1 || year > 9998 { // a search clamps these
		modified = time.Time{}
	}
	return vfs.Revision(fmt.Sprintf("%d@%d", size, modified.UnixMilli()))
}

// version returns the content that the page displays for a path, or vfs.ErrChanged.
func (r request) version(ctx context.Context, v *vfs.Volume, at escaped) (vfs.Version, error) {
	version, err := history.Of(v).Version(ctx, string(at), r.Time)
	shown, ok := r.Shown[at]
	if err != nil || !ok || shown == version.Revision {
		return version, err
	}
	it, err := v.ItemAt(ctx, string(at))
	if err == nil && (it.Revision != version.Revision || shown != attrRevision(it.Size, it.Time)) {
		err = vfs.ErrChanged
	}
	return version, err
}

// rowsAfter sorts a whole list, and translates the part that a request asks for.
func rowsAfter[In, Out any](all []In, r request, page int, key func(In) cursor, translate func(In) Out) rows[Out] {
	all = slices.DeleteFunc(all, func(it In) bool { return key(it) <= r.After })
	slices.SortFunc(all, func(a, b In) int { return cmp.Compare(key(a), key(b)) })
	return firstRows(all, r.rowsWanted(page), translate)
}
