package consistency

import (
	"bytes"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
)

// view is what this node knows of an inode.
type view struct {
	versions pkb.Siblings
	// unsigned, if set, stands for versions, and includes seen.
	unsigned *unsigned
	// seen is all that this node has ever read or written of it. It outlives the
	// cached versions, so the node never goes back in time, and each of its own
	// versions includes its earlier ones.
	seen   pkb.Vector
	merged *inode.Inode // of versions; nil until someone needs it
	key    *pkb.Key     // once a transaction has needed it
	// kernelStale is set if the last news came while a lease let the kernel cache what was before it.
	kernelStale bool
	churn       churn
}

// churnWithin is how soon another node's change must follow the last for a reader to expect one more.
const churnWithin = 10 * time.Second

// churn is what a view knows of other nodes' changes to its inode.
type churn struct {
	last     time.Time
	expected bool // another one, and the lease hasn't been given back for that yet
}

func (c churn) changed() churn { return churn{time.Now(), time.Since(c.last) < churnWithin} }

// unsigned is a version of this node's that nobody has needed yet. Most versions
// are replaced before they are sent, and their signatures would be half their cost.
type unsigned struct {
	cfg *Config
	key pkb.Key
	// version is replaced when it is signed: by the journal with its batch, or else alone.
	version atomic.Pointer[pkb.Version]
}

func newUnsigned(cfg *Config, key pkb.Key, v *pkb.Version) *unsigned {
	u := &unsigned{cfg: cfg, key: key}
	u.version.Store(v)
	return u
}

func (u *unsigned) sign() *pkb.Version {
	if v := u.version.Load(); !v.Signed() {
		u.version.CompareAndSwap(v, u.cfg.sign(pkb.Unsigned{Version: v, Key: u.key})[0])
	}
	return u.version.Load()
}

func (v view) includes(floor pkb.Vector) bool {
	return len(v.versions) > 0 && v.versions.Vector().Includes(floor)
}

// signed returns v with its versions filled in.
func (v view) signed() view {
	if v.unsigned != nil {
		v.versions, v.unsigned = pkb.Siblings{v.unsigned.sign()}, nil
	}
	return v
}

// withOwn returns v after this node has made a version of n, whose vector adds dot. That
// stays unsigned if it replaces all that v has, and else joins the siblings.
func (v view) withOwn(made *unsigned, vector pkb.Vector, n *inode.Inode, dot pkb.Dot) view {
	if before := v.seen.Join(v.versions.Vector()...); vector.Includes(before) && !before.Covers(dot) {
		v.versions, v.unsigned, v.merged = nil, made, n
	} else {
		v = v.signed()
		v.versions, _ = v.versions.Add(made.sign())
		if v.merged = nil; len(v.versions) == 1 {
			v.merged = n
		}
	}
	v.seen = v.seen.Join(vector...)
	return v
}

// viewCache is the views that are in memory.
type viewCache struct {
	*lru.Cache[pkb.ID, view]
	cfg *Config
}

func (c viewCache) remember(id pkb.ID, v view) {
	const parsedFactor, fixed = 3, 600
	size := fixed
	for _, version := range v.versions {
		size += parsedFactor * len(version.Raw)
	}
	if v.unsigned != nil {
		size += parsedFactor * len(v.unsigned.version.Load().Raw)
	}
	if v.merged != nil && len(v.merged.Contents) > 0 {
		size += 2 * len(v.merged.Contents.Latest().Inline) // the stored form may be compressed
	}
	c.Put(id, v, size)
}

// sign signs versions for the journal, and leaves the results with the inodes' views too.
func (c viewCache) sign(versions []*pkb.Version) error {
	var batch []pkb.Unsigned
	var places []int
	var views []*unsigned
	for i, v := range versions {
		if v.Signed() {
			continue
		}
		now, _ := c.Get(v.ID)
		if now.key == nil {
			key, err := v.Key(c.cfg.Keys.Ring())
			if err != nil {
				return err
			}
			now.key = &key
		}
		batch, places, views = append(batch, pkb.Unsigned{Version: v, Key: *now.key}), append(places, i), append(views, now.unsigned)
	}
	for n, signed := range c.cfg.sign(batch...) {
		if u := views[n]; u != nil {
			if was := u.version.Load(); bytes.Equal(was.Raw, batch[n].Raw) {
				u.version.CompareAndSwap(was, signed)
			}
		}
		versions[places[n]] = signed
	}
	return nil
}

var errRevoked = errs.New(errs.Unreachable, "a member was removed during the read")

// revokedSet is the versions that a removal has rolled back while some read still has them.
// They are known by address, as one that a replica sends again is valid after all.
type revokedSet struct{ set sync.Map } // of weak.Pointer[pkb.Version]

func (r *revokedSet) add(versions pkb.Siblings) {
	for _, v := range versions {
		key := weak.Make(v)
		r.set.Store(key, nil)
		runtime.AddCleanup(v, r.set.Delete, any(key))
	}
}

func (r *revokedSet) hasAny(versions pkb.Siblings) bool {
	return slices.ContainsFunc(versions, func(v *pkb.Version) bool {
		_, revoked := r.set.Load(weak.Make(v))
		return revoked
	})
}
