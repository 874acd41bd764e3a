package faults

import (
	"path"
	"slices"
	"time"
)

// stale finds the reads and listings that don't reflect a change which binds them.
func (h *history) stale(binds binding) (found []violation) {
	changes := h.all(func(o *op) bool { return o.kind != opRead && o.kind != opList && o.kind != opSync })
	for _, r := range h.all(func(o *op) bool { return o.kind == opRead || o.kind == opList }) {
		for _, c := range changes {
			if c.start > r.start {
				break
			}
			if what := h.misses(r, c, binds); what != "" {
				found = append(found, violate(what, c, r))
				break
			}
		}
	}
	return found
}

// misses says how r fails to reflect c, if it must and does.
func (h *history) misses(r, c *op, binds binding) string {
	if r.kind == opRead && r.ok() && h.outdates(c, r) && binds(c, r) {
		return "a read returned content that had been replaced"
	}
	// Where a moved directory ends up depends on the moves of others, and is checked at the end.
	if c.kind == opRename && c.dir {
		return ""
	}
	if exists, told := r.shows(c.gives()); told && !exists && binds(c, r) && !h.mayBeGone(c, r) {
		return c.gives() + " is missing"
	}
	if exists, told := r.shows(c.takes()); told && exists && binds(c, r) && !h.mayBeBack(c, r) {
		return c.takes() + " is still there"
	}
	return ""
}

// outdates reports whether c did away with the content that r read.
func (h *history) outdates(c, r *op) bool {
	if c.kind == opWrite {
		if r.saw == empty && r.inode == c.inode {
			return !h.some(func(w *op) bool { return emptiedFor(w, r) && !h.derives(c.put, w.put) })
		}
		return h.derives(c.saw, r.saw)
	}
	return c.destroys() == r.path && h.derives(c.saw, r.saw) && !h.mayHaveHitAnother(c, r)
}

// mayHaveHitAnother reports whether c, which goes by name, may have met another machine's file
// there instead of the one that its client had just read, and r read again.
func (h *history) mayHaveHitAnother(c, r *op) bool {
	return h.some(func(o *op) bool {
		return o.gives() == r.path && o.inode != r.inode && o.machine != c.machine && o.start < c.end && !h.before(o, h.write(c.saw))
	})
}

// mayBeGone reports whether anything but an earlier operation may have taken the name that c gave.
func (h *history) mayBeGone(c, r *op) bool {
	p := c.gives()
	return h.some(func(o *op) bool {
		// An rmdir that didn't know of the name hides it until the directory has come back.
		takes := o.takes() == p || o.kind == opRemove && o.takes() == "/"+directory(p)
		return takes && o.start < r.end && !h.before(o, c)
	})
}

// mayBeBack reports whether anything but an earlier operation may have given the name that c took.
func (h *history) mayBeBack(c, r *op) bool {
	p, removed := c.takes(), h.subtree(c)
	return h.some(func(o *op) bool {
		// An edit outlives a concurrent delete, and so do the directories that lead to it.
		edits := o.kind == opWrite && c.kind == opRemove && stem(o.path) == stem(p)
		inside := (o.kind == opWrite || o.gives() != "") && removed[directory(o.path)]
		if inside && o.kind == opWrite && o.start < r.end && h.returnsAfter(o, c) {
			return true
		}
		if edits && o.inode != c.inode && o.start < r.end && (h.outlives(o) || h.outlivesUnresolved(o, c)) {
			return true
		}
		return (o.gives() == p || edits || inside) && o.start < r.end && !h.before(o, c)
	})
}

// subtree returns the names of c's directory and of all that were made below it, or nil if c is about a file.
func (h *history) subtree(c *op) map[string]bool {
	if !c.dir {
		return nil
	}
	names := map[string]bool{path.Base(c.path): true}
	for _, o := range h.ops {
		if o.kind == opMake && o.dir && !o.refused() && names[directory(o.path)] {
			names[path.Base(o.path)] = true
		}
	}
	return names
}

// returnsAfter reports whether w's file may have been deleted, and yet to come back, when an rmdir above it began.
// That takes a delete that didn't know of w, and no other that did.
func (h *history) returnsAfter(w, rmdir *op) bool {
	deletes := h.all(func(o *op) bool { return o.destroys() == w.path && o.start < rmdir.start })
	knew := func(o *op) bool { return o.inode == w.inode && h.before(w, o) && h.before(o, rmdir) }
	unresolved := func(o *op) bool {
		// A write to the very file that has been deleted goes through a handle from before the delete.
		concurrent := !h.before(w, o) && (o.inode == w.inode || !h.before(o, w))
		return o.machine != w.machine && concurrent && h.resolved(w, o) > rmdir.start
	}
	return slices.ContainsFunc(deletes, unresolved) && !slices.ContainsFunc(deletes, knew)
}

// outlives reports whether another machine took a file's name while w had it open. Promise 4
// then gives the name back, perhaps only after the file that replaced it has been removed.
func (h *history) outlives(w *op) bool {
	return h.some(func(o *op) bool {
		return o.destroys() == w.path && o.machine != w.machine && o.start < w.end && o.end > w.start
	})
}

// outlivesUnresolved is outlives for a machine that took the name without knowing of w, if that conflict may have lasted until c.
func (h *history) outlivesUnresolved(w, c *op) bool {
	return h.some(func(o *op) bool {
		return o != c && o.destroys() == w.path && o.machine != w.machine && o.start < c.start &&
			!h.before(o, w) && !h.before(w, o) && h.resolved(w, o) > c.start
	})
}

// resolved returns by when the conflict of two changes must have been resolved. Both have to leave
// their machines, and each machine that drops out meanwhile holds the resolver up with its leases.
func (h *history) resolved(a, b *op) time.Duration {
	by := max(h.left(a), h.left(b))
	for _, e := range h.events {
		if e.from < by && (e.outage() || e.kind == parted || e.kind == flaky) {
			by = max(by, e.from+noticeLimit)
		}
	}
	return by
}
