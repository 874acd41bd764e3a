package watch_test

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/node"
	"p2pfs/internal/node/watch"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// peer is a machine with a user at it.
type peer struct {
	*sim.Machine
	t    *testing.T
	opts vfs.Options
}

// world has three machines that store, and a fourth that doesn't.
func world(t *testing.T, cfg sim.Config, story func(t *testing.T, w *sim.World, p []peer)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		cfg.Nodes, cfg.Settings.Retention = 4, time.Hour
		cfg.Tune = func(i int, cfg *node.Config) {
			if i == 3 {
				cfg.StoreSize = 0
			}
		}
		w := must(sim.New(cfg))
		defer w.Close()
		var peers []peer
		for _, m := range w.Machines {
			peers = append(peers, peer{Machine: m, t: t})
		}
		story(t, w, peers)
	})
}

// try runs one command, such as "mv a b".
func (p peer) try(command string) error {
	fs, ctx, arg := must(p.FS(p.opts)), p.t.Context(), strings.Fields(command)
	var dirs [2]vfs.ID
	var names [2]string
	for i, at := range arg[1:] {
		dir, err := fs.StatPath(ctx, vfs.ParentPath(at))
		if err != nil {
			return err
		}
		dirs[i], names[i] = dir.ID, path.Base(at)
	}
	first, err := fs.StatPath(ctx, strings.TrimPrefix(arg[1], "."))
	switch {
	case arg[0] == "mkdir":
		_, err = fs.Make(ctx, dirs[0], names[0], vfs.Spec{Mode: vfs.TypeDir})
	case arg[0] == "write":
		f, _, err := fs.Create(ctx, dirs[0], names[0], vfs.Spec{}, vfs.OpenFlags{Write: true})
		if err != nil {
			return err
		}
		written := f.Write(ctx, []byte(names[1]), 0)
		flushed := f.Flush(ctx)
		return cmp.Or(written, flushed, f.Release(ctx))
	case err != nil:
	case arg[0] == "rm" && first.Mode&vfs.TypeMask == vfs.TypeDir:
		err = fs.Rmdir(ctx, dirs[0], names[0])
	case arg[0] == "rm":
		err = fs.Unlink(ctx, dirs[0], names[0])
	case arg[0] == "mv", arg[0] == "swap":
		err = fs.Rename(ctx, dirs[0], names[0], dirs[1], names[1], vfs.RenameFlags{Exchange: arg[0] == "swap"})
	case arg[0] == "ln":
		_, err = fs.Link(ctx, first.ID, dirs[1], names[1])
	case arg[0] == "tag":
		err = fs.SetXattr(ctx, first.ID, "user.tag", []byte(names[1]), vfs.XattrFlags{})
	case arg[0] == "touch":
		_, err = fs.SetAttr(ctx, first.ID, vfs.Change{Mtime: new(time.Now().Add(time.Hour))})
	default:
		panic(command)
	}
	return err
}

func (p peer) do(script string) {
	p.t.Helper()
	for command := range strings.SplitSeq(script, "; ") {
		if err := p.try(command); err != nil {
			p.t.Fatalf("n%d: %s: %v", p.Index, command, err)
		}
	}
}

func (p peer) sync() {
	ctx, cancel := context.WithTimeout(p.t.Context(), 5*time.Minute)
	defer cancel()
	must(p.Node().Sync(ctx, nil))
}

func (p peer) subscribe(folder string) *watch.Subscription {
	return must(must(p.Node().Changes()).Subscribe(p.t.Context(), folder, nil))
}

// drain returns the events that come until there has been none for a while.
func drain(t *testing.T, s *watch.Subscription, quiet time.Duration) (events []watch.Event) {
	for {
		ctx, cancel := context.WithTimeout(t.Context(), quiet)
		e, err := s.Next(ctx)
		if cancel(); err != nil {
			return events
		}
		events = append(events, e)
	}
}

func describe(events []watch.Event) string {
	var lines []string
	for _, e := range events {
		lines = append(lines, strings.Join(strings.Fields(fmt.Sprint(e.Op, " ", e.From, " ", e.Path)), " "))
	}
	return strings.Join(lines, "; ")
}

// listing has the type of each path, and for a file its content and tag too. A "?" stands for what has to be read again.
type listing map[string]string

func (p peer) describe(at string) string {
	fs, ctx := must(p.FS(vfs.Options{})), p.t.Context()
	attr, err := fs.StatPath(ctx, at)
	if err != nil {
		return ""
	}
	tag, _ := fs.GetXattr(ctx, attr.ID, "user.tag")
	if attr.Mode&vfs.TypeMask == vfs.TypeDir {
		return "directory " + string(tag)
	}
	f, err := fs.Open(ctx, attr.ID, vfs.OpenFlags{})
	if err != nil {
		return ""
	}
	data := make([]byte, 100)
	defer func() { must(0, f.Release(ctx)) }()
	return "file " + string(tag) + " " + string(data[:must(f.Read(ctx, data, 0))])
}

func (p peer) list(at string) listing {
	fs, ctx, all := must(p.FS(vfs.Options{})), p.t.Context(), listing{}
	what := p.describe(at)
	if what != "" {
		all[at] = what
	}
	// Other machines may be changing it.
	if dir, err := fs.StatPath(ctx, at); err == nil && len(at) < 100 {
		entries, _ := fs.List(ctx, dir.ID, "", 1000)
		for _, e := range entries {
			maps.Copy(all, p.list(path.Join(at, e.Name)))
		}
	}
	return all
}

// apply replays an event, and fails if it makes no sense for the listing.
func (l listing) apply(e watch.Event, folder string) error {
	cut := func(at string) listing {
		taken := listing{}
		for p, what := range l {
			if rest, below := strings.CutPrefix(p+"/", at+"/"); below {
				taken[rest] = what
				delete(l, p)
			}
		}
		return taken
	}
	has := func(at, kind string) bool { return strings.HasPrefix(l[at], kind) }
	placed := e.Path == folder || has(vfs.ParentPath(e.Path), "directory")
	switch {
	case e.Op == watch.Missed:
	case e.Op == watch.Create && l[e.Path] == "" && placed, (e.Op == watch.Save || e.Op == watch.Attributes) && has(e.Path, e.Type):
		l[e.Path] = e.Type + "?"
	case e.Op == watch.Delete && has(e.Path, e.Type):
		cut(e.Path)
	case e.Op == watch.Rename && has(e.From, e.Type) && placed && !has(e.Path, "directory"):
		for rest, what := range cut(e.From) {
			l[path.Join(e.Path, rest)] = what
		}
	default:
		return fmt.Errorf("%+v doesn't fit %v", e, l)
	}
	return nil
}
