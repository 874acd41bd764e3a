package faults

import (
	"slices"
	"time"

	"p2pfs/internal/errs"
)

const (
	hangLimit   = 15 * time.Second
	untrueError = "a call failed with an error that isn't true"
)

// checkHonest is promise 5: every call ends in time, with EIO or with an answer
// that was true at some time. How old it may be is for promises 2 and 3.
func checkHonest(h *history) (found []violation) {
	for _, o := range h.ops {
		switch {
		case o.cutOff:
		case o.slowest > hangLimit && !h.gotThrough(o):
			found = append(found, violatef(o, "a call took %v", o.slowest.Round(time.Millisecond)))
		default:
			if lie := h.lie(o); lie != "" {
				found = append(found, violate(lie, o))
			}
		}
	}
	return found
}

// gotThrough reports whether no call of a write went on for longer than hangLimit without an upload of its machine being answered.
func (h *history) gotThrough(o *op) bool {
	answered := slices.Sorted(slices.Values(h.uploads[o.machine]))
	stalled := func(call [2]time.Duration) bool {
		last := call[0]
		for _, at := range answered {
			if at > last && at-last <= hangLimit {
				last = at
			}
		}
		return call[1]-last > hangLimit
	}
	return o.kind == opWrite && len(o.overlong) > 0 && !slices.ContainsFunc(o.overlong, stalled)
}

func (h *history) lie(o *op) string {
	if o.err != nil && !o.refused() {
		return h.badError(o)
	}
	if o.kind != opRead && o.kind != opList {
		return ""
	}
	for _, c := range h.all(func(c *op) bool { return c.setup && c.end < o.start && c.gives() != "" }) {
		exists, told := o.shows(c.gives())
		if told && !exists && !h.some(func(d *op) bool { return d.takes() == c.gives() && d.start < o.end }) {
			return c.gives() + " is missing, though no node has ever been without it"
		}
	}
	switch {
	case o.err != nil:
	case o.kind == opList:
		return h.badListing(o)
	case !o.dir:
		return h.badContent(o)
	}
	return ""
}

func (h *history) badError(o *op) string {
	switch errs.KindOf(o.err) {
	case errs.IO, errs.Unreachable, errs.Corrupt, errs.Busy: // a mount makes EIO of these
	case errs.ReadOnly:
		if h.happened(o.start, o.end, func(e *event) bool { return e.note == leaves && e.affects(o.machine) }) {
			return ""
		}
		return untrueError
	case errs.NoLock:
		if !o.transacts() {
			return untrueError
		}
	case errs.NoSpace:
		if o.kind != opRead && o.kind != opList && h.happened(o.start-noticeLimit, o.end, (*event).lacksSpace) {
			return ""
		}
		fallthrough
	default:
		return untrueError
	}
	// What a degraded writer has sent may be out of reach until that writer has recovered.
	if !h.happened(o.start-noticeLimit-catchUpLimit, o.end, func(e *event) bool { return e.kind != skewed && e.kind != rotten && !e.lacksSpace() }) {
		return "a call failed though all could be reached"
	}
	return ""
}

func (h *history) badListing(o *op) string {
	for i, name := range o.names {
		if slices.Contains(o.names[:i], name) {
			return name + " is listed twice"
		}
		// A cycle may be broken by moving a directory to the top.
		given := func(c *op) bool {
			return c.start < o.end && (c.gives() == o.path+"/"+name || c.dir && o.path == "" && stem(c.gives()) == name)
		}
		if !isConflictCopy(name) && !h.some(given) {
			return name + " is listed, but nobody made it"
		}
	}
	return ""
}

func (h *history) badContent(o *op) string {
	switch w := h.write(o.saw); {
	case o.saw == garbage:
		return "a read returned bytes that nobody wrote"
	case w != nil && stem(w.path) != stem(o.path):
		return "a read returned another file's content"
	case o.saw == empty && h.some(func(c *op) bool { return c.put != unread && c.to == o.path && c.inode == o.inode }) &&
		!h.some(func(c *op) bool { return emptiedFor(c, o) }):
		return "a file that was written and then renamed is empty"
	}
	return ""
}
