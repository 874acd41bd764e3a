// Package share keeps a node's share links, and answers requests for them. It imports pathfs and httpfile.
//
// A link names both a path and the inode that had it, and works only while that inode has that path. So it
// neither follows a file into a private folder, nor shows another file that takes the name.
package share

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/units"
)

const (
	// Prefix is how the URL path of every link begins.
	Prefix = "/s/"
	// DefaultLife is how long a link works unless its maker says otherwise.
	DefaultLife = 7 * 24 * time.Hour

	maxLinks    = 1000
	listTimeout = 10 * time.Second // for finding the states of all links
)

// The states of a link.
const (
	Works    = "works"
	Missing  = "missing"  // nothing has its path
	Replaced = "replaced" // something else has
	Unknown  = "unknown"  // the path can't be reached now
)

// Link is a link as its maker sees it.
type Link struct {
	ID      string    `json:"id"`           // names it, and opens nothing
	URL     string    `json:"url,omitzero"` // a Table gives only its path
	Path    string    `json:"volume_path"`  // empty for the top
	Type    string    `json:"type"`         // file or directory
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
	State   string    `json:"state,omitzero"`
}

// Record is where something is kept across restarts.
type Record interface {
	// Read returns nil if nothing has been written.
	Read() ([]byte, error)
	// Write replaces it whole, and with nil removes it.
	Write(data []byte) error
}

// entry is a link as it is stored.
type entry struct {
	Token   string    `json:"token"`
	Path    []byte    `json:"path"` // JSON would change a string that isn't UTF-8
	Ino     uint64    `json:"ino"`
	Folder  bool      `json:"folder,omitzero"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`

	life   context.Context // ends when it is revoked
	revoke context.CancelFunc
}

func (e *entry) expired() bool { return !e.Expires.IsZero() && !time.Now().Before(e.Expires) }
func (e *entry) ended() bool   { return e.expired() || e.life.Err() != nil }

func (e *entry) name() string {
	if string(e.Path) == "." {
		return "volume"
	}
	return path.Base(string(e.Path))
}

// fileName ends the URL, for programs that name a download after that.
func (e *entry) fileName() string {
	if e.Folder {
		return e.name() + ".zip"
	}
	return e.name()
}

func (e *entry) link(state string) Link {
	sum := sha256.Sum256([]byte(e.Token))
	l := Link{hex.EncodeToString(sum[:5]), Prefix + e.Token + "/" + url.PathEscape(e.fileName()), string(e.Path), "file", e.Created, e.Expires, state}
	if e.Folder {
		l.Type = "directory"
	}
	if l.Path == "." {
		l.Path = ""
	}
	return l
}

// Table is a node's links. It is safe for concurrent use.
type Table struct {
	record  Record
	damaged error // if it is set, there are no entries and none can be added

	mu      sync.Mutex
	entries []*entry // the oldest first
}

// Open reads the links. If they are damaged, none works, and the table's calls say so.
func Open(record Record) *Table {
	t := &Table{record: record}
	var stored []entry
	text, err := record.Read()
	if err == nil && text != nil {
		err = json.Unmarshal(text, &stored)
	}
	if err != nil {
		t.damaged = errs.New(errs.Corrupt, "can't read the share links (%w): delete %v, start the node again, and make them anew", err, record)
		return t
	}
	for _, e := range stored {
		e.life, e.revoke = context.WithCancel(context.Background())
		t.entries = append(t.entries, &e)
	}
	return t
}

// save makes the given entries the table's, less those that have ended. It needs the mutex.
func (t *Table) save(entries []*entry) error {
	entries = slices.DeleteFunc(slices.Clone(entries), (*entry).ended)
	text, err := json.MarshalIndent(entries, "", "  ")
	if err == nil {
		err = t.record.Write(text)
	}
	if err == nil {
		t.entries = entries
	}
	return err
}

func (t *Table) live() []*entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.entries), (*entry).ended)
}

// Count returns how many links have neither expired nor been revoked.
func (t *Table) Count() int { return len(t.live()) }

// Add makes a link to the file or folder at a path from the top of the view. With units.MaxDuration it never expires.
func (t *Table) Add(ctx context.Context, view *pathfs.FS, at string, life time.Duration) (Link, error) {
	if t.damaged != nil {
		return Link{}, t.damaged
	} else if life <= 0 {
		return Link{}, errs.New(errs.Invalid, "the link would have expired already: give it more time")
	}
	at = path.Clean(at)
	info, err := view.Stat(ctx, at)
	if err == nil && info.Mode.IsDir() {
		_, err = view.ReadDir(ctx, at, "", 1)
	} else if err == nil {
		var file *pathfs.File
		if file, err = view.OpenVersion(ctx, at); err == nil {
			err = file.Close()
		}
	}
	if err != nil {
		return Link{}, err
	}
	e := &entry{Token: rand.Text(), Path: []byte(at), Ino: info.Ino, Folder: info.Mode.IsDir(), Created: time.Now().Round(0)}
	if e.life, e.revoke = context.WithCancel(context.Background()); life != units.MaxDuration {
		e.Expires = e.Created.Add(life)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries = slices.DeleteFunc(t.entries, (*entry).expired); len(t.entries) >= maxLinks {
		return Link{}, errs.New(errs.NoSpace, "there are %d links already: revoke some", maxLinks)
	}
	return e.link(Works), t.save(append(slices.Clip(t.entries), e))
}

// List returns the links that have neither expired nor been revoked, the oldest first.
func (t *Table) List(ctx context.Context, view *pathfs.FS) ([]Link, error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	links := []Link{}
	for _, e := range t.live() {
		state := Works
		switch info, err := view.Stat(ctx, string(e.Path)); {
		case httpfile.LeadsNowhere(err):
			state = Missing
		case err != nil:
			state = Unknown
		case info.Ino != e.Ino:
			state = Replaced
		}
		links = append(links, e.link(state))
	}
	return links, t.damaged
}

// Named returns a match for Revoke that picks the link with an ID or a URL, at whatever host.
func Named(text string) func(Link) bool {
	text = strings.ToLower(strings.TrimSpace(text))
	return func(l Link) bool {
		token, _, _ := strings.Cut(strings.TrimPrefix(l.URL, Prefix), "/")
		return text == l.ID || strings.Contains(text, strings.ToLower(token))
	}
}

// Revoke ends the links that match, and their downloads that are under way. It returns those links, which may be none.
func (t *Table) Revoke(match func(Link) bool) (revoked []Link, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if l := e.link(""); !e.expired() && match(l) {
			e.revoke()
			revoked = append(revoked, l)
		}
	}
	if len(revoked) == 0 {
		return nil, t.damaged
	} else if err := t.save(t.entries); err != nil {
		return revoked, fmt.Errorf("the link has ended, but would work again after a restart: %w; then revoke it again", err)
	}
	return revoked, nil
}
