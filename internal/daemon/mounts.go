package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/mount"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

// viewTimeout bounds the making of a view of the past. It is less than a command waits for a mount.
const viewTimeout = 45 * time.Second

// checkRunning fails once the node has been asked to stop.
func checkRunning(life context.Context) error {
	if life.Err() != nil {
		return errs.New(errs.Interrupted, "the node is stopping: start it again first")
	}
	return nil
}

// mountTable is the node's mounts, and where the volume was last mounted.
type mountTable struct {
	life    context.Context
	home    *home.Home
	options mount.Options // what all mounts have in common
	// lastGone is set for a guest, which seals no folder, and is called when no mount is left.
	lastGone func()

	changing sync.Mutex // puts mounts and unmounts in order; nothing else waits for it

	mu    sync.Mutex
	byDir map[string]*mounted
	last  string // the home's LastMount
}

type mounted struct {
	control.Mount
	point *mount.Point
}

// live forgets the mounts that others took away, and returns the rest by directory.
func (t *mountTable) live() []*mounted {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.byDir, func(_ string, m *mounted) bool { return m.point.Gone() })
	return slices.SortedFunc(maps.Values(t.byDir), func(a, b *mounted) int { return strings.Compare(a.Dir, b.Dir) })
}

func (t *mountTable) lastDir() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.last
}

// requests returns what would make the live mounts again.
func (t *mountTable) requests() (all []control.MountRequest) {
	for _, m := range t.live() {
		all = append(all, control.MountRequest{Dir: m.Dir, AllowOther: m.AllowOther, Again: true, At: m.At, Flags: home.Flags{Consistency: m.Consistency}})
	}
	return all
}

// checkMayMount refuses a member that has no key, and a new folder that may be meant for another volume.
func checkMayMount(role member.Role, last string, r control.MountRequest) error {
	if role == member.Storage {
		return errs.New(errs.Denied, "a storage-only member has no key to the files and can't mount them: use `p2pfs serve`")
	}
	if last != "" && last != r.Dir && role >= member.Writer && !r.Again && r.At.IsZero() {
		return errs.New(errs.Invalid,
			"this home's volume was last mounted at %s: add --again to show the same files at %s, "+
				"or give a second volume a home of its own with --home", last, r.Dir)
	}
	return nil
}

// add mounts on behalf of a command, and has the home remember a mount of the present.
func (t *mountTable) add(n *node.Node, role member.Role, r control.MountRequest) (note string, err error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	if err := checkRunning(t.life); err != nil {
		return "", err
	}
	for _, m := range t.live() {
		switch {
		case m.Dir == r.Dir && (!m.At.IsZero() || !r.At.IsZero()):
			return "", errs.New(errs.Exist, "%s is already mounted: choose another folder, or run `p2pfs unmount` on it first", r.Dir)
		case m.Dir == r.Dir && (cmp.Or(r.Flags.Consistency, m.Consistency) != m.Consistency || r.AllowOther && !m.AllowOther):
			return "", errs.New(errs.Exist, "%s is already mounted with other options: run `p2pfs unmount` on it first", r.Dir)
		case m.Dir == r.Dir:
			return fmt.Sprintf("Already mounted at %s.", r.Dir), nil
		case home.Nested(m.Dir, r.Dir):
			return "", errs.New(errs.Invalid, "%s and the mount %s lie one inside the other: choose another folder", r.Dir, m.Dir)
		}
	}
	before := t.home.Memory()
	if err := cmp.Or(t.home.CheckApart(r.Dir), checkMayMount(role, before.LastMount, r)); err != nil {
		return "", err
	}
	if !r.At.IsZero() {
		return t.mountPast(n, r)
	}
	if err := mount.Prepare(r.Dir, mount.Options{AllowOther: r.AllowOther}); err != nil {
		return "", err
	}
	after := before
	after.LastMount, after.Flags.Consistency = r.Dir, cmp.Or(r.Flags.Consistency, before.Flags.Consistency)
	if err := t.home.Remember(after); err != nil {
		return "", err
	}
	if note, err = t.mountPresent(n, r, cmp.Or(after.Flags.Consistency, CloseToOpen)); err != nil {
		return "", errors.Join(err, t.home.Remember(before))
	}
	return note, nil
}

func (t *mountTable) mountPresent(n *node.Node, r control.MountRequest, consistency string) (note string, err error) {
	fs, err := n.FS(vfs.Options{ReadYourWrites: consistency == ReadYourWrites, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())})
	if err != nil {
		return "", err
	}
	warning, err := t.attach(fs, control.Mount{Dir: r.Dir, Consistency: consistency, AllowOther: r.AllowOther})
	return fmt.Sprintf("Mounted at %s.%s", r.Dir, warning), err
}

// mountPast adds a read-only mount.
func (t *mountTable) mountPast(n *node.Node, r control.MountRequest) (note string, err error) {
	ctx, cancel := context.WithTimeout(t.life, viewTimeout)
	defer cancel()
	v, err := n.Volume()
	if err != nil {
		return "", err
	}
	past := history.Of(v)
	at, err := past.FindMoment(ctx, r.At)
	if err != nil {
		return "", err
	}
	then, err := past.At(ctx, at)
	if err != nil {
		return "", err
	}
	fs := then.FS(vfs.Options{UID: uint32(os.Getuid()), GID: uint32(os.Getgid())})
	_, err = t.attach(fs, control.Mount{Dir: r.Dir, Consistency: CloseToOpen, AllowOther: r.AllowOther, At: at})
	note = fmt.Sprintf("Mounted at %s, read-only, as of %s.", r.Dir, at)
	if caveat := past.Caveat(at); caveat != "" {
		note += " Note: " + caveat + "."
	}
	for _, warning := range past.Warnings() {
		note += " Warning: " + warning + "."
	}
	return note, err
}

// attach mounts fs and enters it in the table.
func (t *mountTable) attach(fs *vfs.FS, m control.Mount) (warning string, err error) {
	opts := t.options
	opts.AllowOther, opts.Seal = m.AllowOther, m.At.IsZero() && t.lastGone == nil // nobody saves into the past
	point, err := mount.Mount(m.Dir, fs, opts)
	if err != nil {
		return "", err
	}
	t.options.Log.Info("mounted", "dir", m.Dir, "consistency", m.Consistency)
	if err := point.SealError(); err != nil {
		warning = fmt.Sprintf(" Warning: the folder can't be sealed (%v), so what is saved there while it is unmounted stays on the local disk. Mount on a folder of your own.", err)
	}
	m.ReadOnly = fs.ReadOnly()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byDir[m.Dir] = &mounted{m, point}
	if m.At.IsZero() {
		t.last = m.Dir
	}
	if t.lastGone != nil {
		go func() {
			if <-point.Ended(); len(t.live()) == 0 {
				t.lastGone()
			}
		}()
	}
	return warning, nil
}

// unmount takes one mount away, and the node goes on.
func (t *mountTable) unmount(_ context.Context, r control.UnmountRequest, _ control.Progress) (note string, err error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	for _, m := range t.live() {
		if m.Dir == r.Dir {
			return fmt.Sprintf("Unmounted %s. The node is still running: end it with `p2pfs stop`.", r.Dir), t.detach(m, r.Force)
		}
	}
	return ClearDeadMount(t.home.Dir, r.Dir)
}

func (t *mountTable) unmountAll() (err error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	for _, m := range t.live() {
		err = errors.Join(err, t.detach(m, true))
	}
	return err
}

func (t *mountTable) detach(m *mounted, force bool) error {
	if err := m.point.Unmount(force); err != nil {
		return err
	}
	t.options.Log.Info("unmounted", "dir", m.Dir)
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byDir, m.Dir)
	return nil
}

// ClearDeadMount takes away the mount that a killed node left at dir.
func ClearDeadMount(h home.Dir, dir string) (string, error) {
	if !mount.Dead(dir) {
		return "", errs.New(errs.NotExist, "%s isn't a mount of the home %s: check the folder and --home", dir, h)
	}
	// Prepare also objects to what the mount was covering, which is no matter here.
	if err := mount.Prepare(dir, mount.Options{Name: h.Label()}); err != nil && mount.Dead(dir) {
		return "", err
	}
	return fmt.Sprintf("Cleared the dead mount at %s.", dir), nil
}
