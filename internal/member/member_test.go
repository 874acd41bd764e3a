package member

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func identity(n byte) Identity { return FromSeed(block.Secret{n}) }

var (
	founder, deputy, writer, reader, keeper = identity(1), identity(2), identity(3), identity(4), identity(5)

	stranger = identity(9)
	noon     = time.Unix(1_800_000_000, 0)
)

// volume returns a roster in which the founder admitted a deputy, and the deputy one member of each other role.
func volume() (*Roster, Identity) {
	r, root, err := Found(store.NewMemory(), rand.NewChaCha8([32]byte{}), founder, Settings{Replicas: 3})
	check(err)
	check(r.Admit(founder, deputy.ID(), deputy.Box(), Admin))
	for role, who := range map[Role]Identity{Writer: writer, Reader: reader, Storage: keeper} {
		check(r.Admit(deputy, who.ID(), who.Box(), role))
		check(r.Describe(who, Profile{Name: role.String()}, noon))
	}
	return r, root
}

func blank(r *Roster) *Roster { return must(OpenRoster(store.NewMemory(), r.Volume())) }

func same(a, b *Roster) bool {
	return a.Digest() == b.Digest() && a.Settings() == b.Settings() &&
		reflect.DeepEqual(a.Members(), b.Members()) && reflect.DeepEqual(a.Export(), b.Export())
}

func TestIDsAreLibp2pPeerIDs(t *testing.T) {
	want := must(peer.IDFromPrivateKey(must(crypto.UnmarshalEd25519PrivateKey(founder.Key))))
	if id, ok := FromPeer(want); !ok || id != founder.ID() || id.Peer() != want {
		t.Errorf("%s became %s", want, id)
	}
	for _, other := range []peer.ID{"", want[1:], want[:len(want)-1], want + "x"} {
		if _, ok := FromPeer(other); ok {
			t.Errorf("%q passes for a member's", other)
		}
	}
}

func TestRoleNames(t *testing.T) {
	for role := Storage; role <= Admin; role++ {
		if must(ParseRole(role.String())) != role {
			t.Errorf("%s doesn't come back", role)
		}
	}
	if _, err := ParseRole(Role(0).String()); !errors.Is(err, errs.Invalid) {
		t.Errorf("got %v", err)
	}
}

func TestWhatEachRoleHolds(t *testing.T) {
	r, root := volume()
	full := must(r.Keyring(founder))
	if keys := full.Current(); keys.Write == (block.Secret{}) || RootKey(keys).ID() != r.Settings().Root {
		t.Fatal("the founder's keys don't lead to the top directory")
	}
	for i, c := range []struct {
		who  Identity
		want block.Keyring
	}{
		{root, full}, {deputy, full}, {writer, full}, {reader, block.Keyring{{Read: full[0].Read}}}, {keeper, nil}, {stranger, nil},
	} {
		if got := must(r.Keyring(c.who)); !slices.Equal(got, c.want) {
			t.Errorf("case %d holds %v", i, got)
		}
	}
	if _, err := r.Keyring(Identity{Seed: keeper.Seed, Key: writer.Key}); err == nil {
		t.Error("another member unseals the writer's grant")
	}
}

func TestAChainProvesAMemberToOneWhoKnowsNothing(t *testing.T) {
	r, _ := volume()
	chain, other := r.Chain(writer.ID()), blank(r)
	check(other.Import(chain))
	if m, _ := other.Lookup(writer.ID()); m.Role != Writer || m.Name != "writer" || len(other.Members()) != 3 {
		t.Errorf("the chain gives %v", other.Members())
	}
	for missing := 1; missing < len(chain); missing++ {
		other := blank(r)
		err := other.Import(slices.Delete(slices.Clone(chain), missing, missing+1))
		if _, known := other.Lookup(writer.ID()); known || !errors.Is(err, errs.Denied) {
			t.Errorf("without record %d: %v", missing, err)
		}
	}
	if len(r.Chain(stranger.ID())) > 0 {
		t.Error("a stranger has a chain")
	}
}

func TestOrderAndRepetitionDontMatter(t *testing.T) {
	r, _ := volume()
	records := r.Export()
	check(r.Describe(writer, Profile{Name: "renamed with the clock set back"}, noon.Add(-time.Hour)))
	if m, _ := r.Lookup(writer.ID()); m.Name == "writer" {
		t.Fatal("the later profile lost")
	}
	records = append(records, r.Export()...)
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		random.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
		atOnce, singly := blank(r), blank(r)
		check(atOnce.Import(records))
		for range 4 { // the longest chain
			for _, raw := range records {
				_ = singly.Import([][]byte{raw}) // refused until its signer is known
			}
		}
		if !same(atOnce, r) || !same(singly, r) {
			t.Fatal("the rosters differ")
		}
	}
}

func TestChangedTellsOfNewsOnly(t *testing.T) {
	r, _ := volume()
	changed, before := r.Changed(), r.Digest()
	check(errors.Join(r.Import(r.Export()), r.Describe(writer, Profile{Name: "writer"}, noon.Add(time.Hour)),
		r.Admit(founder, reader.ID(), reader.Box(), Admin)))
	if r.Changed() != changed || r.Digest() != before {
		t.Error("nothing new counted as a change")
	}
	check(r.Describe(writer, Profile{Name: "new"}, noon))
	select {
	case <-changed:
	default:
		t.Error("a change went untold")
	}
}

func TestARosterSurvivesPowerLoss(t *testing.T) {
	r, _ := volume()
	if !same(r, must(OpenRoster(r.store.(*store.Memory).Crash(func(int) int { return 0 }), r.Volume()))) {
		t.Error("the reopened roster differs")
	}
}

type fullStore struct{ store.Store }

func (fullStore) Apply(*store.Batch) error { return errs.NoSpace }

func TestRepeatingAFailedChangeStoresIt(t *testing.T) {
	for name, change := range map[string]func(*Roster) error{
		"Admit":    func(r *Roster) error { return r.Admit(founder, stranger.ID(), stranger.Box(), Reader) },
		"Describe": func(r *Roster) error { return r.Describe(writer, Profile{Name: "new"}, noon) },
		"Import": func(r *Roster) error {
			s := r.Settings()
			s.Replicas = 1
			return r.Import([][]byte{sign(r.volume, founder, kindSettings, r.volume, 2, s)})
		},
	} {
		r, _ := volume()
		disk := r.store
		r.store = fullStore{disk}
		for range 2 {
			if err := change(r); !errors.Is(err, errs.NoSpace) {
				t.Errorf("%s on a full disk: %v", name, err)
			}
		}
		r.store = disk
		if check(change(r)); !same(r, must(OpenRoster(disk, r.Volume()))) {
			t.Errorf("%s succeeded, and its records aren't on the disk", name)
		}
	}
}
