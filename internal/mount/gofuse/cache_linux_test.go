package gofuse

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"p2pfs/internal/vfs"
)

// fakeKernel records what it is told.
type fakeKernel struct {
	old      bool
	arrives  time.Time     // it lacks every inode until then
	unlocked chan struct{} // if not nil, directories are locked until it is closed

	mu   sync.Mutex
	told []string
}

func (k *fakeKernel) tell(what string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.told = append(k.told, what)
}

func (k *fakeKernel) dropAttrs(uint64) bool {
	if time.Now().Before(k.arrives) {
		return false
	}
	k.tell("attrs")
	return true
}

func (k *fakeKernel) expireName(_ uint64, name string) bool {
	if k.unlocked != nil {
		<-k.unlocked
	}
	k.tell(name)
	return true
}

func (k *fakeKernel) dropPages(uint64)   { k.tell("pages") }
func (k *fakeKernel) expiresNames() bool { return !k.old }

type cacheRig struct {
	*cache
	t        *testing.T
	k        *fakeKernel
	dir, sub *inode
}

func withCache(t *testing.T, test func(r cacheRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := cacheRig{t: t, k: new(fakeKernel)}
		r.cache = &cache{kernel: r.k, inodes: newInodes(vfs.ID{1})}
		r.dir = r.inodes.find(fuse.FUSE_ROOT_ID)
		r.sub, _ = r.inodes.rememberDir(vfs.ID{2}, place{r.dir, "sub"}, r.k)
		test(r)
	})
}

func leased() time.Time { return time.Now().Add(5 * time.Second) }

func (r cacheRig) name(name string) time.Duration {
	return r.nameTimeout(r.dir, name, r.begin(), leased(), false)
}

// recalls checks how long a recall takes, and what it tells the kernel.
func (r cacheRig) recalls(n *inode, takes time.Duration, tells ...string) {
	r.t.Helper()
	start := time.Now()
	r.recall(n.id)
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	if slices.Sort(r.k.told); time.Since(start) != takes || !slices.Equal(r.k.told, tells) {
		r.t.Errorf("a recall took %v and told %q, want %v and %q", time.Since(start), r.k.told, takes, tells)
	}
	r.k.told = nil
}

func TestARecallTakesBackOnlyWhatIsCached(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.name("lapsed")
		time.Sleep(2 * maxNameTimeout)
		if attrs, name := r.attrTimeout(r.dir, r.begin(), leased()), r.name("live"); attrs < 4*time.Second || name <= 0 || name > time.Second {
			t.Errorf("the timeouts are %v and %v", attrs, name)
		}
		if left := r.attrTimeout(r.sub, r.begin(), time.Time{}); left != 0 {
			t.Errorf("with no lease, the timeout is %v", left)
		}
		r.recalls(r.sub, 0)
		r.recalls(r.dir, 0, "attrs", "live")
		r.recalls(r.dir, 0)
	})
}

func TestAReplyThatARecallOvertookIsNotCached(t *testing.T) {
	withCache(t, func(r cacheRig) {
		began := r.begin()
		r.recall(vfs.ID{3})
		n, _ := r.inodes.rememberDir(vfs.ID{3}, place{r.dir, "new"}, r.k)
		if attrs, name := r.attrTimeout(n, began, leased()), r.nameTimeout(n, "x", began, leased(), false); attrs != 0 || name != 0 {
			t.Errorf("the timeouts are %v and %v", attrs, name)
		}
		if r.attrTimeout(n, r.begin(), leased()) == 0 {
			t.Error("a later reply isn't cached")
		}
	})
}

func TestARecallWaitsForRepliesOnTheirWay(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.k.arrives = time.Now().Add(7 * time.Millisecond)
		r.attrTimeout(r.sub, r.begin(), leased())
		r.recalls(r.sub, 7*time.Millisecond, "attrs")
		r.nameTimeout(r.dir, "revalidated", r.begin(), leased(), true)
		r.recalls(r.dir, replyLag, "revalidated")
		r.createdTimeout(r.sub, r.begin(), leased())
		r.recalls(r.sub, replyLag, "attrs")
		r.createdTimeout(r.sub, r.begin(), leased())
		r.arrived(r.sub)
		r.recalls(r.sub, 0, "attrs")
	})
}

func TestALockedDirectoryDelaysRecallsOnce(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.k.unlocked = make(chan struct{})
		defer close(r.k.unlocked)
		r.name("x")
		go r.recall(r.dir.id)
		synctest.Wait()
		r.recalls(r.dir, maxNameTimeout)
		if r.name("x") != 0 {
			t.Error("a contended directory's name is cached")
		}
		for range 2 {
			r.recalls(r.dir, 0)
			if time.Sleep(contendedTime - 1); r.name("x") != 0 {
				t.Error("its name is cached while recalls keep coming")
			}
		}
		if time.Sleep(time.Nanosecond); r.name("x") == 0 {
			t.Error("the directory stays uncached")
		}
	})
}

func TestAQuickRecallSuspendsNamesBriefly(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.name("x")
		if r.recalls(r.dir, 0, "x"); r.name("x") != 0 {
			t.Error("a name is cached right after a recall")
		}
		if time.Sleep(recalledTime); r.name("x") == 0 {
			t.Error("the directory stays uncached")
		}
	})
}

func TestAnOldKernelsNamesAreWaitedOut(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.k.old = true
		r.name("x")
		r.recalls(r.dir, maxNameTimeout)
	})
}

func TestARenamedNameIsRecalledInItsNewPlace(t *testing.T) {
	withCache(t, func(r cacheRig) {
		r.name("old")
		r.move(r.dir, "old", r.sub, "new")
		r.recalls(r.sub, 0, "new")
	})
}

func TestRememberedNamesAreBounded(t *testing.T) {
	withCache(t, func(r cacheRig) {
		for i := range maxNames {
			r.name(fmt.Sprint(i))
		}
		if r.name("one more") != 0 || len(r.dir.names) != maxNames {
			t.Errorf("%d names are remembered", len(r.dir.names))
		}
		if time.Sleep(2 * maxNameTimeout); r.name("later") == 0 || len(r.dir.names) != 1 || len(r.queue) != 1 {
			t.Errorf("%d names are left, and %d queued", len(r.dir.names), len(r.queue))
		}
	})
}
