package daemon

import (
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/mount"
	"p2pfs/internal/mount/names"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs/history"
)

// located is a user's path, in the volume's terms.
type located struct {
	path string         // from the top of the volume
	top  string         // where to show paths under
	at   history.Moment // of the mount that it is in
}

// shown returns a path of the volume as the user would type it.
func (l located) shown(path string) string {
	if l.top == control.VolumeTop {
		return l.top + path
	}
	return filepath.Join(l.top, filepath.FromSlash(names.Here.ShowPath(path)))
}

// top returns the first mount of the present, or nothing.
func (t *mountTable) top() string {
	for _, m := range t.live() {
		if m.At.IsZero() {
			return m.Dir
		}
	}
	return ""
}

// locate finds a path from the top of the volume, in a mount, or where the volume was last mounted.
func (t *mountTable) locate(given []byte) (located, error) {
	if rest, ok := strings.CutPrefix(string(given), control.VolumeTop); ok {
		return located{path: strings.TrimPrefix(path.Clean("/"+rest), "/"), top: control.VolumeTop}, nil
	}
	mounts := []control.Mount{{Dir: t.lastDir()}}
	for _, m := range t.live() {
		mounts = append([]control.Mount{m.Mount}, mounts...)
	}
	// The last name is followed only if it isn't in the volume, where a symlink has a history of its own.
	followed, _ := home.Resolve(string(given))
	for _, path := range []string{string(given), followed} {
		for _, m := range mounts {
			rel, err := filepath.Rel(m.Dir, path)
			if err != nil || m.Dir == "" || !filepath.IsLocal(rel) {
				continue
			}
			l := located{names.Here.StoredPath(strings.TrimPrefix(filepath.ToSlash(filepath.Join("/", rel)), "/")), m.Dir, m.At}
			if !m.At.IsZero() {
				l.top = t.top()
			}
			return l, nil
		}
	}
	if mounts[0].Dir == "" {
		return located{}, errs.New(errs.Invalid, "the volume isn't mounted, so %s isn't in it: write a path from its top, like :/photos", given)
	}
	return located{}, errs.New(errs.Invalid, "%s isn't in the volume, whose folder is %s: check the path and --home, or write it like :/photos", given, mounts[0].Dir)
}

// unseedable returns a function that lists the folders which a seed must keep out of.
func (t *mountTable) unseedable() func() []string {
	type listed struct {
		dirs []string
		at   time.Time
	}
	var table atomic.Pointer[listed] // reading it can cost more than a chunk
	fixed := []string{string(t.home.Dir), "/dev", "/proc", "/sys"}
	return func() []string {
		last := table.Load()
		if last == nil || time.Since(last.at) > time.Second {
			last = &listed{mount.Folders(), time.Now()}
			table.Store(last)
		}
		dirs := slices.Concat(fixed, last.dirs)
		for _, m := range t.live() {
			dirs = append(dirs, filepath.Clean(m.Dir+string(filepath.Separator))) // a drive letter becomes its top
		}
		return dirs
	}
}

// files answers the requests that name files by their paths on this machine.
type files struct {
	node   *node.Node
	mounts *mountTable
}

// about puts the user's path in front of an error.
func about(path []byte, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", path, err)
}

func warned[T any](answer T, degraded bool, more ...string) control.Warned[T] {
	return control.Warned[T]{Answer: answer, Warnings: control.Warnings(degraded, more...)}
}
