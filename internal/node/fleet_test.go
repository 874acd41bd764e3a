package node_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

const repairAfter = 2 * time.Minute

// fleet is a volume of admins, and the files that it should have.
type fleet struct {
	*testing.T
	*sim.World
	files map[string]string
	sizes map[int]int64 // store sizes other than the simulator's, from the next start
	noise *rand.ChaCha8
}

func withFleet(t *testing.T, nodes int, settings member.Settings, sizes map[int]int64, test func(f *fleet, m []*sim.Machine)) {
	withFleetOf(t, sim.Config{Nodes: nodes, Settings: settings}, sizes, test)
}

func withFleetOf(t *testing.T, cfg sim.Config, sizes map[int]int64, test func(f *fleet, m []*sim.Machine)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fleet{T: t, files: map[string]string{}, sizes: sizes, noise: rand.NewChaCha8([32]byte{})}
		cfg.Role = func(int) member.Role { return member.Admin }
		cfg.Tune = func(i int, cfg *node.Config) {
			cfg.RepairAfter = repairAfter
			if size, set := f.sizes[i]; set {
				cfg.StoreSize = size
			}
		}
		f.World = must(sim.New(cfg))
		defer f.Close()
		test(f, f.Machines)
	})
}

func (f *fleet) bytes(size int) []byte {
	data := make([]byte, size)
	_, _ = f.noise.Read(data)
	return data
}

func (f *fleet) put(m *sim.Machine, size int) error {
	name, data := fmt.Sprint("f", len(f.files)), f.bytes(size)
	file := write(f.T, m, name, string(data))
	defer file.Release(f.Context()) //nolint:errcheck // Sync has the error
	err := file.Sync(f.Context())
	if err == nil {
		f.files[name] = string(data)
	}
	return err
}

// add writes files that have a block each.
func (f *fleet) add(m *sim.Machine, count int) {
	for range count {
		check(f.put(m, 17_000))
	}
}

func (f *fleet) reads(m *sim.Machine) {
	f.Helper()
	fs := must(m.FS(vfs.Options{}))
	for name, want := range f.files {
		attr, err := fs.Lookup(f.Context(), fs.Root(), name)
		if err != nil {
			f.Fatalf("n%d looks up %s: %v", m.Index, name, err)
		}
		file, p := must(fs.Open(f.Context(), attr.ID, vfs.OpenFlags{})), make([]byte, len(want)+1)
		if n, err := file.Read(f.Context(), p, 0); string(p[:n]) != want {
			f.Fatalf("n%d read %d bytes of %s: %v", m.Index, n, name, err)
		}
		check(file.Release(f.Context()))
	}
}

func (f *fleet) sync(machines ...*sim.Machine) {
	f.Helper()
	for _, m := range machines {
		if _, err := sync(f.T, m); err != nil {
			f.Fatalf("sync on n%d: %v\n%+v", m.Index, err, m.Node().Status())
		}
	}
}

func held(m *sim.Machine, space store.Space) (keys []string) {
	check(space.Each(m.Disk(), func(key, _ []byte) error {
		keys = append(keys, string(key))
		return nil
	}))
	return keys
}

// copies expects the running machines to have so many replicas of every block, and a block for each file.
func (f *fleet) copies(want int) {
	f.Helper()
	for _, space := range []store.Space{store.ReplicaCHB, store.ReplicaPKB} {
		counts := map[string]int{}
		for _, m := range f.Machines {
			if m.Node() != nil && !m.Node().Removed() {
				for _, key := range held(m, space) {
					counts[key]++
				}
			}
		}
		if len(counts) < len(f.files) {
			f.Fatalf("%d blocks in space %c for %d files", len(counts), space, len(f.files))
		}
		for _, got := range counts {
			if got != want {
				f.Fatalf("a block in space %c has %d copies, want %d", space, got, want)
			}
		}
	}
}

// sees returns one machine as another sees it.
func sees(m, o *sim.Machine) node.MemberStatus {
	members := m.Node().Status().Members
	if i := slices.IndexFunc(members, func(s node.MemberStatus) bool { return s.ID == o.ID.String() }); i >= 0 {
		return members[i]
	}
	return node.MemberStatus{}
}

func (f *fleet) says(m *sim.Machine, words string) {
	f.Helper()
	if s := m.Node().Status(); !strings.Contains(s.Verdict+strings.Join(s.Advice, " "), words) {
		f.Errorf("n%d doesn't say %q: %s %q", m.Index, words, s.Verdict, s.Advice)
	}
}

func (f *fleet) refuses(words string) func(string, error) {
	return func(_ string, err error) {
		f.Helper()
		if err == nil || !strings.Contains(err.Error(), words) {
			f.Fatalf("want a refusal with %q, got %v", words, err)
		}
	}
}
