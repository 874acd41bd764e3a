package webdav

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path"
	"slices"
	"sync"
	"time"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

const (
	// maxLocks is how many locks there may be, and how many files they may hold. That leaves most of a node's locks to its mounts.
	maxLocks = 512
	// lockWait outlasts the lock that another machine's server takes for one change.
	lockWait = time.Second
)

var (
	errLocked       = httpfile.Refuse(http.StatusLocked, "it is locked by someone else")
	errNoSuchLock   = httpfile.Refuse(http.StatusPreconditionFailed, "the lock has ended")
	errTooManyLocks = httpfile.Refuse(http.StatusInsufficientStorage, "no more than %d files or folders can be locked", maxLocks)
)

// lockFile takes the lock that excludes flock and fcntl on all machines. Closing the file drops it.
func lockFile(ctx context.Context, view *pathfs.FS, at string) (*pathfs.File, error) {
	file, err := view.OpenFile(ctx, at, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	if err = file.TryLock(ctx, pathfs.Exclusive); errs.KindOf(err) == errs.WouldBlock {
		waiting, cancel := context.WithTimeout(ctx, lockWait)
		defer cancel()
		if file.Lock(waiting, pathfs.Exclusive) == nil {
			return file, nil
		}
		err = errLocked
	}
	if err != nil {
		_ = file.Close() // it has written nothing
		return nil, err
	}
	return file, nil
}

// lock is a WebDAV lock. It is on a path for this server's clients, and on the files there for everyone else.
type lock struct {
	token, root          string
	owner                string // XML
	folder, deep, shared bool

	// The table's mutex guards the rest.
	expires time.Time
	timer   *time.Timer
	users   int               // requests under way that have its token, which it outlasts
	files   map[string]uint64 // by path, the inode numbers of the files that it holds
}

func (l *lock) covers(at string) bool { return at == l.root || l.deep && within(at, l.root) }

// lockTable is a server's locks. A shared WebDAV lock still allows writing, so on a file all of them are one exclusive lock.
type lockTable struct {
	view  *pathfs.FS
	mu    sync.Mutex
	locks map[string]*lock        // by token
	files map[uint64]*pathfs.File // by inode number
}

// update runs edit under the mutex, and then unlocks the files that no lock holds any more.
func (t *lockTable) update(edit func()) {
	t.mu.Lock()
	edit()
	unused := maps.Clone(t.files)
	for _, l := range t.locks {
		for _, ino := range l.files {
			delete(unused, ino)
		}
	}
	maps.DeleteFunc(t.files, func(ino uint64, _ *pathfs.File) bool { return unused[ino] != nil })
	t.mu.Unlock()
	for _, file := range unused {
		_ = file.Close() // it has written nothing
	}
}

// matching needs the mutex.
func (t *lockTable) matching(match func(*lock) bool) (all []*lock) {
	for _, l := range t.locks {
		if match(l) {
			all = append(all, l)
		}
	}
	return all
}

func (t *lockTable) find(match func(*lock) bool) []*lock {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.matching(match)
}

// holders needs the mutex.
func (t *lockTable) holders(ino uint64) []*lock {
	return t.matching(func(l *lock) bool { return slices.Contains(slices.Collect(maps.Values(l.files)), ino) })
}

func (t *lockTable) remove(match func(*lock) bool) (found bool) {
	t.update(func() {
		for _, l := range t.matching(match) {
			found = true
			l.timer.Stop()
			delete(t.locks, l.token)
		}
	})
	return found
}

// add enters a lock that holds no file yet.
func (t *lockTable) add(l *lock, timeout time.Duration) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.matching(func(o *lock) bool { return (o.covers(l.root) || l.covers(o.root)) && (!o.shared || !l.shared) })) > 0 {
		return errLocked
	} else if len(t.locks) >= maxLocks {
		return errTooManyLocks
	}
	l.files, l.expires = map[string]uint64{}, time.Now().Add(timeout)
	l.timer, t.locks[l.token] = time.AfterFunc(timeout, t.expire), l
	return nil
}

func (t *lockTable) expire() {
	t.remove(func(l *lock) bool { return l.users == 0 && !time.Now().Before(l.expires) })
}

// use keeps some locks from running out, as during a long upload, until done is called.
func (t *lockTable) use(tokens []string) (done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	used := t.matching(func(l *lock) bool { return slices.Contains(tokens, l.token) && time.Now().Before(l.expires) })
	for _, l := range used {
		l.users++
	}
	return func() {
		t.update(func() {
			for _, l := range used {
				l.users--
			}
		})
		t.expire()
	}
}

// hold has a lock take the file at a path, or all the files below a folder.
func (t *lockTable) hold(ctx context.Context, l *lock, at string) error {
	r, err := lookUp(ctx, t.view, at)
	if r.isFile() {
		return t.holdFile(ctx, l, at, r.Ino)
	} else if !r.isFolder() || !l.deep {
		return err
	}
	return t.view.Below(ctx, at, func(at string, info pathfs.Info) error {
		if !info.Mode.IsRegular() {
			return nil
		}
		return t.holdFile(ctx, l, at, info.Ino)
	})
}

func (t *lockTable) holdFile(ctx context.Context, l *lock, at string, ino uint64) (err error) {
	var held bool
	t.update(func() {
		if held = t.files[ino] != nil; !held && len(t.files) >= maxLocks {
			err = errTooManyLocks
		} else if slices.ContainsFunc(t.holders(ino), func(o *lock) bool { return o != l && (!o.shared || !l.shared) }) {
			err = errLocked
		} else if held {
			l.files[at] = ino
		}
	})
	if held || err != nil {
		return err
	}
	file, err := lockFile(ctx, t.view, at)
	if err != nil {
		return err
	}
	var old *pathfs.File // one whose lock has been lost, or this one couldn't have been taken
	t.update(func() { old, t.files[file.Opened.Ino], l.files[at] = t.files[file.Opened.Ino], file, file.Opened.Ino })
	if old != nil {
		_ = old.Close() // it has written nothing
	}
	return nil
}

// extend has the locks that cover a path hold what has just been stored there.
func (t *lockTable) extend(ctx context.Context, at string) {
	for _, l := range t.find(func(l *lock) bool { return l.covers(at) }) {
		if t.hold(ctx, l, at) != nil { // the client must not go on believing that it has it
			t.remove(func(o *lock) bool { return o == l })
		}
	}
}

// forget ends the locks at and below a path that has gone. With replaced, those on the path itself stay.
func (t *lockTable) forget(at string, replaced bool) {
	t.remove(func(l *lock) bool {
		maps.DeleteFunc(l.files, func(file string, _ uint64) bool { return within(file, at) })
		return within(l.root, at) && (!replaced || l.root != at)
	})
}

// concerns reports whether a lock is in the way of a change at a path. With name, that is made, removed or replaced.
func (l *lock) concerns(at string, name bool) bool {
	return l.covers(at) || name && (l.root == path.Dir(at) || within(l.root, at))
}

// check refuses a change unless the tokens open every lock that concerns it. Of shared locks on the same thing, one will do.
func (t *lockTable) check(at string, name bool, tokens []string) error {
	inTheWay := t.find(func(l *lock) bool { return l.concerns(at, name) })
	for _, l := range inTheWay {
		if !slices.ContainsFunc(inTheWay, func(o *lock) bool {
			return slices.Contains(tokens, o.token) && (o == l || o.shared && l.shared && (o.covers(l.root) || o.covers(at) && l.covers(at)))
		}) {
			return errLocked
		}
	}
	return nil
}

// claim keeps all others from locking a file until release. It fails if one has, unless that is a lock with one of the tokens.
func (t *lockTable) claim(ctx context.Context, at string, ino uint64, tokens []string) (release func(), err error) {
	t.mu.Lock()
	held := t.files[ino] != nil
	ours := held && slices.ContainsFunc(t.holders(ino), func(l *lock) bool { return slices.Contains(tokens, l.token) })
	t.mu.Unlock()
	if ours {
		return func() {}, t.verify(ctx, ino)
	} else if held {
		return nil, errLocked
	}
	file, err := lockFile(ctx, t.view, at)
	switch kind := errs.KindOf(err); {
	case err == nil:
		return func() { _ = file.Close() }, nil // it has written nothing
	case kind == errs.NoLock || kind == errs.NotExist || kind == errs.Denied: // the volume has no locks, or the change itself will tell
		return func() {}, nil
	case kind == errs.NoSpace: // its data has been refused, and deleting it must still work
		return func() {}, nil
	}
	return nil, err
}

// verify ends the locks on a file if another machine has taken it meanwhile, as while this one slept.
func (t *lockTable) verify(ctx context.Context, ino uint64) error {
	t.mu.Lock()
	file, holders := t.files[ino], t.holders(ino)
	t.mu.Unlock()
	if file == nil {
		return errNoSuchLock
	}
	err := file.TryLock(ctx, pathfs.Exclusive)
	if errors.Is(err, pathfs.ErrLockLost) {
		t.remove(func(l *lock) bool { return slices.Contains(holders, l) })
		return errNoSuchLock
	}
	return err
}

// refresh starts a lock's time anew.
func (t *lockTable) refresh(ctx context.Context, l *lock, timeout time.Duration) error {
	t.mu.Lock()
	held := slices.Collect(maps.Values(l.files))
	t.mu.Unlock()
	for _, ino := range held {
		if err := t.verify(ctx, ino); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.locks[l.token] != l {
		return errNoSuchLock
	}
	l.expires = time.Now().Add(timeout)
	l.timer.Reset(timeout)
	return nil
}

// describe returns the locks that match, as the content of a lockdiscovery.
func (t *lockTable) describe(match func(*lock) bool) (text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := t.matching(match)
	slices.SortFunc(all, func(a, b *lock) int { return cmp.Compare(a.token, b.token) })
	for _, l := range all {
		scope, depth := "exclusive", "0"
		if l.shared {
			scope = "shared"
		}
		if l.deep {
			depth = "infinity"
		}
		text += tag("activelock", lockKind(scope)+tag("depth", depth)+l.owner+
			tag("timeout", fmt.Sprintf("Second-%.0f", max(time.Until(l.expires), time.Second).Seconds()))+
			tag("locktoken", tag("href", l.token))+tag("lockroot", href(l.root, l.folder)))
	}
	return text
}

func lockKind(scope string) string {
	return tag("lockscope", "<D:"+scope+"/>") + tag("locktype", "<D:write/>")
}
