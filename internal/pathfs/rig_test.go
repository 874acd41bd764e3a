package pathfs_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/pathfs"
	"p2pfs/sim"
)

// rig is a volume in virtual time, and one of the two ways to reach its nodes.
type rig struct {
	*sim.World
	t       *testing.T
	ctx     context.Context
	remote  bool
	views   []*pathfs.FS
	servers sync.WaitGroup
}

// both runs a test of the contract on each backend.
func both(t *testing.T, cfg sim.Config, test func(r *rig)) {
	t.Run("direct", func(t *testing.T) { run(t, cfg, false, test) })
	t.Run("client", func(t *testing.T) { run(t, cfg, true, test) })
}

func run(t *testing.T, cfg sim.Config, remote bool, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		cfg.Settings.Retention = 24 * time.Hour
		r := &rig{World: must(sim.New(cfg)), t: t, ctx: t.Context(), remote: remote}
		defer r.Close()
		defer r.servers.Wait()
		defer func() {
			for _, v := range r.views {
				_ = v.Close() // the test may have closed it
			}
		}()
		test(r)
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func second[T any](_ T, err error) error { return err }

func noise(seed byte, size int) []byte {
	p := make([]byte, size)
	must(rand.NewChaCha8([32]byte{seed}).Read(p))
	return p
}

// connect returns the client's end of a connection to a machine.
func (r *rig) connect(machine int) net.Conn {
	near, far := net.Pipe()
	n := r.Machines[machine].Node()
	r.servers.Go(func() { pathfs.Serve(r.ctx, far, n.Volume) })
	return near
}

// as returns a view on a machine. Its user is an ordinary one unless opts names another.
func (r *rig) as(machine int, opts pathfs.Options) (v *pathfs.FS) {
	if opts.User == nil {
		opts.User = &pathfs.User{UID: 1000, GID: 1000}
	}
	if r.remote {
		v = must(pathfs.Dial(r.ctx, r.connect(machine), opts))
	} else {
		v = must(pathfs.Open(r.ctx, must(r.Machines[machine].Node().Volume()), opts))
	}
	r.views = append(r.views, v)
	return v
}

func (r *rig) on(machine int) *pathfs.FS { return r.as(machine, pathfs.Options{}) }

func (r *rig) ok(all ...error) {
	r.t.Helper()
	if err := errors.Join(all...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) fails(want, err error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Errorf("got %v, want %v", err, want)
	}
}

func (r *rig) equal(got, want any) {
	r.t.Helper()
	if got != want {
		r.t.Errorf("got %.200v, want %.200v", got, want)
	}
}

func (r *rig) put(v *pathfs.FS, path, text string) error {
	return v.Put(r.ctx, pathfs.Whole{Path: path, Data: []byte(text), Perm: 0o644})[0].Err
}

func (r *rig) read(v *pathfs.FS, path string) error {
	_, _, err := v.ReadFile(r.ctx, path)
	return err
}

func (r *rig) has(v *pathfs.FS, path, want string) {
	r.t.Helper()
	data, _, err := v.ReadFile(r.ctx, path)
	r.ok(err)
	r.equal(string(data), want)
}

func (r *rig) open(v *pathfs.FS, path string) *pathfs.File {
	return must(v.OpenFile(r.ctx, path, os.O_RDWR|os.O_CREATE, 0o644))
}

func (r *rig) list(v *pathfs.FS, dir string) string {
	var names []string
	for after := ""; ; {
		page := must(v.ReadDir(r.ctx, dir, after, 100))
		if len(page) == 0 {
			return strings.Join(names, " ")
		}
		for _, e := range page {
			r.ok(e.Err)
			after, names = e.Info.Name, append(names, e.Info.Name)
		}
	}
}

// drained returns once a machine has nothing left to send or to resolve.
func (r *rig) drained(machine int) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.ctx, time.Minute)
	defer cancel()
	r.ok(must(r.Machines[machine].Node().Volume()).Tree().Client.Drain(ctx))
}
