package member

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

func TestRemovalsHoldInAnyOrderAndForGood(t *testing.T) {
	r, _ := volume()
	check(r.Import([][]byte{must(r.Removal(founder, deputy.ID())), must(r.Removal(reader, reader.ID()))}))
	if m, _ := r.Lookup(writer.ID()); len(r.Members()) != 3 || len(r.Former()) != 2 || m.Expired(noon) {
		t.Fatalf("the members are %v: one that a removed admin let in must stay", r.Members())
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range 20 {
		records, other := r.Export(), blank(r)
		random.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
		if check(other.Import(records)); !same(r, other) {
			t.Fatal("the order matters")
		}
	}
	check(r.Describe(reader, Profile{Name: "back"}, noon.Add(time.Hour)))
	if m, _ := r.Lookup(reader.ID()); !m.Expired(noon) || r.Admit(founder, reader.ID(), reader.Box(), Reader) == nil {
		t.Error("a member that has left can come back")
	}
}

func TestOnlyAdminsRemoveOthers(t *testing.T) {
	r, _ := volume()
	_, asked := r.Removal(writer, keeper.ID())
	if signed := r.Import([][]byte{sign(r.volume, writer, kindRemoval, keeper.ID(), 1, struct{}{})}); !errors.Is(asked, errs.Denied) || !errors.Is(signed, errs.Denied) {
		t.Errorf("a writer's removal gave %v and %v", asked, signed)
	}
}

func TestAChangeKeepsSettingsThatThisBuildDoesNotKnow(t *testing.T) {
	r, _ := volume()
	check(r.Change(founder, func(s *Settings) { s.Strict = true }, noon))
	body := func() (fields map[int]wire.Raw) {
		check(wire.Decode(r.records[slot{kind: kindSettings, subject: r.volume}].Body, &fields))
		return fields
	}
	newer := body()
	newer[99] = wire.Encode("new")
	check(r.Import([][]byte{sign(r.volume, founder, kindSettings, r.volume, 1<<60, newer)}))
	check(r.Change(deputy, func(s *Settings) { s.Strict, s.Replicas, s.Routed = false, 2, true }, noon))
	if s := r.Settings(); s.Strict || s.Replicas != 2 || s.Routed || body()[99] == nil {
		t.Errorf("the settings are %+v, with the fields %v", s, body())
	}
}
