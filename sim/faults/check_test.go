package faults

import (
	"cmp"
	"testing"
	"time"

	"p2pfs/internal/errs"
)

type files = map[string]value

func TestDurable(t *testing.T) {
	// Each loses a write of m0, which a fault strikes just after.
	lose := func(how faultKind, prepare func(s *story, w *op)) func(*story, value) {
		return func(s *story, old value) {
			prepare(s, s.write(0, "a/f", old))
			s.fault(how, 0)
			s.end(files{"a/f": old})
		}
	}
	closed := func(*story, *op) {}
	fsynced := func(_ *story, w *op) { w.synced = true }
	fsyncedRYW := func(_ *story, w *op) { w.synced, w.ryw = true, true }
	hold(t, checkDurable, []tale{
		{"close, kill", broken, lose(killed, closed)},
		{"close, power loss", kept, lose(crashed, closed)},
		{"failed close, kill", kept, lose(killed, func(_ *story, w *op) { w.err = errs.IO })},
		{"ryw fsync, power loss", broken, lose(crashed, fsyncedRYW)},
		{"ryw fsync, machine lost", kept, lose(destroyed, fsyncedRYW)},
		{"cto fsync, machine lost", broken, lose(destroyed, fsynced)},
		{"sync, machine lost", broken, lose(destroyed, func(s *story, _ *op) { s.add(op{kind: opSync}) })},
		{"degraded fsync, machine lost", kept, func(s *story, old value) {
			s.fault(parted, 0)
			lose(destroyed, fsynced)(s, old)
		}},
	})
}

func TestCloseToOpen(t *testing.T) {
	stale := func(before, between func(*story)) func(*story, value) {
		return func(s *story, old value) {
			before(s)
			s.write(0, "a/f", old)
			between(s)
			s.read(1, old)
		}
	}
	nothing := func(*story) {}
	fault := func(t faultKind, m int) func(*story) { return func(s *story) { s.fault(t, m) } }
	hold(t, checkCloseToOpen, []tale{
		{"stale", broken, stale(nothing, nothing)},
		{"a third is down", broken, stale(fault(crashed, 2), nothing)},
		{"degraded reader", kept, stale(nothing, fault(parted, 1))},
		{"degraded writer", kept, stale(fault(parted, 0), nothing)},
		{"strict has no degraded reader", broken, stale(func(s *story) { s.strict = true }, fault(parted, 1))},
		{"the writer vanished", kept, stale(nothing, fault(killed, 0))},
		{"the writer returned", broken, stale(nothing, func(s *story) { s.fault(killed, 0)(); s.wait() })},
		{"a liar, at once", kept, stale(fault(lying, 2), nothing)},
		{"a liar, later", broken, stale(fault(lying, 2), (*story).wait)},
		{"ryw reader", kept, func(s *story, old value) { s.write(0, "a/f", old); s.read(1, old).ryw = true }},
		{"fresh", kept, func(s *story, old value) { s.read(1, s.write(0, "a/f", old).put) }},
		{"still empty", broken, func(s *story, _ value) { s.read(1, empty) }},
		{"no such file", broken, func(s *story, _ value) { s.miss(1) }},
		{"short listing", broken, func(s *story, _ value) { s.list(1) }},
		{"removed", kept, func(s *story, old value) { s.remove(2, old); s.miss(1) }},
		{"removed but listed", broken, func(s *story, old value) { s.remove(2, old); s.list(1, "f") }},
		{"revived", kept, func(s *story, old value) { s.remove(2, old); s.read(1, s.write(0, "a/f", old).put) }},
		{"made again but missing", broken, func(s *story, old value) { s.remove(2, old); s.make(0, "a/f"); s.miss(1) }},
	})
}

func TestReadYourWrites(t *testing.T) {
	own := func(how faultKind, synced bool) func(*story, value) {
		return func(s *story, old value) {
			s.fault(parted, 0)
			s.write(0, "a/f", old).synced = synced
			s.fault(how, 0)()
			s.read(0, old).ryw = true
		}
	}
	back := func(ryw bool, how faultKind) func(*story, value) {
		return func(s *story, old value) {
			s.read(1, s.write(0, "a/f", old).put).ryw = ryw
			s.fault(how, 1)()
			s.read(1, old).ryw = true
		}
	}
	hold(t, checkReadYourWrites, []tale{
		{"own write, kill", broken, own(killed, false)},
		{"own write, power loss", kept, own(crashed, false)},
		{"own fsync, power loss", broken, own(crashed, true)},
		{"back in time", broken, back(false, parted)},
		{"back after a power loss", broken, back(true, crashed)},
		{"only cto had read it", kept, back(false, crashed)},
		{"another's write", kept, func(s *story, old value) { s.write(0, "a/f", old); s.read(1, old).ryw = true }},
		{"another's truncation", broken, func(s *story, old value) { s.write(1, "a/f", old); s.read(0, empty) }},
		{"another's saved truncation", kept, func(s *story, old value) { s.write(1, "a/f", old).emptied = true; s.read(0, empty) }},
		{"a later saved truncation", broken, func(s *story, old value) { s.read(0, empty); s.write(1, "a/f", old).emptied = true }},
		{"its own saved truncation", broken, func(s *story, old value) { s.write(0, "a/f", old).emptied = true; s.read(0, empty) }},
		{"a name it had listed", broken, func(s *story, _ value) { s.list(1, "f"); s.miss(1) }},
	})
}

func TestAnEditBringsItsDirectoriesBack(t *testing.T) {
	// After some work on s/f, m0 removes d/s and /d, and then lists one of them in its parent.
	tell := func(parent, name string, work func(*story)) func(*story, value) {
		return func(s *story, _ value) {
			s.make(0, "/d").dir = true
			s.make(0, "d/s").dir = true
			s.make(0, "s/f")
			s.wait()
			work(s)
			s.add(op{kind: opRemove, path: "d/s", dir: true})
			s.add(op{kind: opRemove, path: "/d", dir: true})
			s.wait()
			sync := s.add(op{kind: opSync})
			s.add(op{kind: opList, path: parent, names: []string{name}, of: sync})
		}
	}
	edit := func(s *story) *op { return s.write(1, "s/f", empty) }
	unlink := func(s *story) *op { return s.add(op{kind: opRemove, path: "s/f", inode: 1, saw: empty}) }
	overlap := func(w, o *op) { w.end = o.start + 1 }
	race := func(s *story) { overlap(edit(s), unlink(s)) }
	var tales []tale
	for _, c := range []struct {
		name   string
		broken bool
		work   func(*story)
	}{
		{"an edit during the unlink", kept, race},
		{"an edit through an older handle", kept, func(s *story) { unlink(s); edit(s) }},
		{"an edit during a rename onto it", kept, func(s *story) {
			overlap(edit(s), s.add(op{kind: opRename, path: "s/f.tmp", to: "s/f", inode: 2}))
			unlink(s).inode = 2
		}},
		{"no edit", broken, func(s *story) { unlink(s) }},
		{"an edit before the unlink", broken, func(s *story) { edit(s); unlink(s) }},
		{"an edit of a later file", broken, func(s *story) { unlink(s); edit(s).inode = 2 }},
		{"long before the rmdir", broken, func(s *story) { race(s); s.wait() }},
		{"back and unlinked again", broken, func(s *story) { race(s); unlink(s) }},
		{"in another directory", broken, func(s *story) { overlap(s.write(1, "a/f", empty), s.remove(0, empty)); unlink(s) }},
	} {
		tales = append(tales, tale{c.name + ", parent", c.broken, tell("d", "s", c.work)}, tale{c.name + ", above", c.broken, tell("", "d", c.work)})
	}
	t.Run("close-to-open", func(t *testing.T) { hold(t, checkCloseToOpen, tales) })
	t.Run("read-your-writes", func(t *testing.T) { hold(t, checkReadYourWrites, tales) })
	t.Run("pins", func(t *testing.T) { hold(t, checkPins, tales) })
}

func TestNoLoss(t *testing.T) {
	edits := func(tree func(first, second value) files) func(*story, value) {
		return func(s *story, old value) { s.end(tree(s.write(0, "a/f", old).put, s.write(1, "a/f", old).put)) }
	}
	hold(t, checkNoLoss, []tale{
		{"a conflict copy", kept, edits(func(a, b value) files { return files{"a/f": b, "a/f.conflict-n0": a} })},
		{"no copy", broken, edits(func(_, b value) files { return files{"a/f": b} })},
		{"a copy under another name", broken, edits(func(a, b value) files { return files{"a/f": b, "a/g": a} })},
		{"the first writer wins", broken, edits(func(a, b value) files { return files{"a/f": a, "a/f.conflict-n1": b} })},
		{"edits in turn", kept, func(s *story, old value) { s.end(files{"a/f": s.write(1, "a/f", s.write(0, "a/f", old).put).put}) }},
		{"a name is lost", broken, func(s *story, old value) { s.make(1, "a/g"); s.end(files{"a/f": old}) }},
		{"edit, then delete", kept, func(s *story, old value) { s.write(0, "a/f", old); s.remove(1, old); s.end(nil) }},
		{"delete, then edit", broken, func(s *story, old value) { s.remove(1, old); s.write(0, "a/f", old); s.end(nil) }},
		{"edit and delete apart", broken, func(s *story, old value) {
			s.fault(parted, 0)
			s.write(0, "a/f", old)
			s.remove(1, old)
			s.end(nil)
		}},
		{"unsynced", kept, func(s *story, old value) { s.write(0, "a/f", old); s.fault(crashed, 0); s.end(files{"a/f": old}) }},
		{"only the truncation was saved", kept, func(s *story, old value) {
			s.write(0, "a/f", old).emptied = true
			s.fault(crashed, 0)
			s.end(files{"a/f": empty})
		}},
		{"only the truncation is left", broken, func(s *story, old value) {
			s.write(0, "a/f", old).emptied = true
			s.end(files{"a/f": empty})
		}},
		{"unsynced but read", broken, func(s *story, old value) {
			s.read(1, s.write(0, "a/f", old).put)
			s.fault(crashed, 0)
			s.end(files{"a/f": old})
		}},
	})
}

func TestHonest(t *testing.T) {
	// A call of m1 takes 30 s, and a machine's uploads are answered so many seconds into it.
	uploading := func(k kind, machine int, seconds ...int) func(*story, value) {
		return func(s *story, old value) {
			o := s.write(1, "a/f", old)
			o.kind, o.slowest, o.overlong = k, 30*time.Second, [][2]time.Duration{{o.start, o.start + 30*time.Second}}
			s.uploads = map[int][]time.Duration{}
			for _, n := range seconds {
				s.uploads[machine] = append(s.uploads[machine], o.start+time.Duration(n)*time.Second)
			}
		}
	}
	hold(t, checkHonest, []tale{
		{"slow", kept, func(s *story, old value) { s.read(1, old).slowest = 15 * time.Second }},
		{"hung", broken, func(s *story, old value) { s.read(1, old).slowest = 16 * time.Second }},
		{"getting through", kept, uploading(opWrite, 1, 20, 10)},
		{"stalled at first", broken, uploading(opWrite, 1, 16, 29)},
		{"stalled in the end", broken, uploading(opWrite, 1, 5, 14, 31)},
		{"another machine's data", broken, uploading(opWrite, 0, 10, 20)},
		{"a read beside an upload", broken, uploading(opRead, 1, 10, 20)},
		{"torn", broken, func(s *story, _ value) { s.read(1, garbage) }},
		{"another file", broken, func(s *story, _ value) { s.read(1, s.write(0, "a/g", empty).put) }},
		{"EIO for a reason", kept, func(s *story, _ value) { s.fault(parted, 1); s.miss(1).err = errs.Unreachable }},
		{"EIO for none", broken, func(s *story, _ value) { s.miss(1).err = errs.Unreachable }},
		{"ENOENT of an open file", broken, func(s *story, _ value) { s.fault(parted, 1); s.miss(1).broken = true }},
		{"out of date", kept, func(s *story, _ value) { s.fault(parted, 1); s.miss(1) }},
		{"never true", broken, func(s *story, _ value) { s.ops[0].setup = true; s.fault(parted, 1); s.list(1) }},
		{"made up", broken, func(s *story, _ value) { s.list(1, "f", "g") }},
		{"twice", broken, func(s *story, _ value) { s.list(1, "f", "f") }},
		{"renamed before it was written", broken, func(s *story, _ value) {
			s.add(op{kind: opRename, path: "a/f.tmp", to: "a/f", inode: 1, put: s.write(0, "a/f.tmp", empty).put})
			s.read(1, empty)
		}},
		{"renamed, then saved while empty", kept, func(s *story, _ value) {
			put := s.write(0, "a/f.tmp", empty).put
			s.add(op{kind: opRename, path: "a/f.tmp", to: "a/f", inode: 1, put: put})
			s.write(2, "a/f", put).emptied = true
			s.read(1, empty)
		}},
	})
}

func TestAgreement(t *testing.T) {
	hold(t, checkAgreement, []tale{
		{"alike", kept, func(s *story, old value) { s.end(files{"a/f": old}); s.end(files{"a/f": old}) }},
		{"content", broken, func(s *story, old value) { s.end(files{"a/f": old}); s.end(files{"a/f": empty}) }},
		{"a name more", broken, func(s *story, old value) { s.end(nil); s.end(files{"a/f": old}) }},
		{"a journal", broken, func(s *story, _ value) { s.end(nil); s.finals[0].pending = 1 }},
		{"unreadable", broken, func(s *story, _ value) { s.finals = []final{{err: errs.IO}} }},
	})
}

func TestHandles(t *testing.T) {
	peek := func(saw func(old value, w *op) value) func(*story, value) {
		return func(s *story, old value) {
			w := s.write(0, "a/f", old)
			s.add(op{kind: opPeek, path: "a/f", inode: 1, of: w, saw: saw(old, w)})
		}
	}
	hold(t, checkHandles, []tale{
		{"shared", kept, peek(func(_ value, w *op) value { return w.put })},
		{"not shared", broken, peek(func(old value, _ *op) value { return old })},
		{"mixed", broken, peek(func(value, *op) value { return garbage })},
	})
}

func TestLinks(t *testing.T) {
	names := func(links int, other value) func(*story, value) {
		return func(s *story, old value) {
			s.finals = []final{{tree: map[string]leaf{"a/f": {inode: 1, holds: old, links: links}, "b/f": {inode: 1, holds: cmp.Or(other, old), links: links}}}}
		}
	}
	hold(t, checkLinks, []tale{
		{"two names", kept, names(2, 0)},
		{"counted as one", broken, names(1, 0)},
		{"two contents", broken, names(2, empty)},
	})
}

func TestAttributes(t *testing.T) {
	set := func(s *story, m int, attribute string) *op {
		return s.add(op{kind: opSet, machine: m, path: "a/f", attribute: attribute})
	}
	get := func(s *story, attribute string, numbers ...int) {
		s.add(op{kind: opGet, machine: 2, path: "a/f", attribute: attribute, numbers: numbers})
	}
	untagged := func(between func(*story) []int) func(*story, value) {
		return func(s *story, _ value) {
			tag := set(s, 0, attributeTags)
			s.add(op{kind: opUntag, path: "a/f", attribute: attributeTags, of: tag})
			get(s, attributeTags, append(between(s), tag.id)...)
		}
	}
	hold(t, checkAttributes, []tale{
		{"the latest", kept, func(s *story, _ value) { set(s, 0, attributeMode); get(s, attributeMode, set(s, 1, attributeMode).id) }},
		{"replaced", broken, func(s *story, _ value) {
			first := set(s, 0, attributeMode)
			set(s, 1, attributeMode)
			get(s, attributeMode, first.id)
		}},
		{"made up", broken, func(s *story, _ value) { set(s, 0, attributeExtra); get(s, attributeExtra, 99) }},
		{"a tag is lost", broken, func(s *story, _ value) { set(s, 0, attributeTags); get(s, attributeTags, set(s, 1, attributeTags).id) }},
		{"a tag is back", broken, untagged(func(*story) []int { return nil })},
		{"a concurrent change brings it back", kept, untagged(func(s *story) []int {
			other := set(s, 1, attributeTags)
			other.ryw = true
			return []int{other.id}
		})},
	})
}

func TestDatabase(t *testing.T) {
	commit := func(s *story, m int) *op { return s.add(op{kind: opCommit, machine: m, path: "db"}) }
	query := func(s *story, p string, numbers ...int) *op {
		return s.add(op{kind: opQuery, machine: 2, path: p, numbers: numbers})
	}
	apart := func(strict, copied bool) func(*story, value) {
		return func(s *story, _ value) {
			over := s.fault(parted, 0)
			first, second := commit(s, 0), commit(s, 1)
			over()
			s.wait()
			s.strict, s.healed = strict, s.now
			if query(s, "db", second.id); copied {
				query(s, "db.conflict-n0", first.id)
			}
		}
	}
	powerLoss := func(synced bool) func(*story, value) {
		return func(s *story, _ value) {
			commit(s, 0).synced = synced
			s.fault(crashed, 0)()
			s.healed = s.now
			query(s, "db")
		}
	}
	hold(t, checkDatabase, []tale{
		{"found", kept, func(s *story, _ value) { query(s, "db", commit(s, 0).id) }},
		{"not found", broken, func(s *story, _ value) { commit(s, 0); query(s, "db") }},
		{"torn", broken, func(s *story, _ value) { query(s, "db").saw = garbage }},
		{"apart, with a copy", kept, apart(false, true)},
		{"apart, without", broken, apart(false, false)},
		{"a copy in a strict volume", broken, apart(true, true)},
		{"rolled back after a power loss", kept, powerLoss(false)},
		{"though it was synced", broken, powerLoss(true)},
	})
}

func TestHistory(t *testing.T) {
	restore := func(change func(s *story, o *op, later value)) func(*story, value) {
		return func(s *story, old value) {
			saved := s.write(0, "a/f", old)
			saved.synced = true
			later := s.write(0, "a/f", saved.put)
			change(s, s.add(op{kind: opRestore, path: "a/f", of: saved, saw: saved.put}), later.put)
		}
	}
	hold(t, checkHistory, []tale{
		{"restored", kept, restore(func(s *story, o *op, _ value) { s.end(files{"a/f": o.saw}) })},
		{"it doesn't stay", broken, restore(func(s *story, _ *op, later value) { s.end(files{"a/f": later}) })},
		{"another version", broken, restore(func(_ *story, o *op, later value) { o.saw = later })},
		{"not kept", broken, restore(func(_ *story, o *op, _ value) { o.err = errs.NotExist })},
		{"never synced", kept, restore(func(_ *story, o *op, _ value) { o.err, o.of.synced = errs.NotExist, false })},
	})
}

func TestPins(t *testing.T) {
	offline := func(wait bool, err error) func(*story, value) {
		return func(s *story, old value) {
			if s.write(0, "a/f", old); wait {
				s.wait()
			}
			sync := s.add(op{kind: opSync, machine: 1})
			s.fault(parted, 1)
			r := s.read(1, old)
			r.of, r.err = sync, err
		}
	}
	hold(t, checkPins, []tale{
		{"changed just before", kept, offline(false, nil)},
		{"out of date", broken, offline(true, nil)},
		{"unreadable", broken, offline(false, errs.Unreachable)},
	})
}
