package inode

import (
	"slices"
	"testing"

	"p2pfs/block/pkb"
)

func TestAFormerTwinKeepsOnlyWhatItsDeleteHadNotSeen(t *testing.T) {
	stamp := func(actor byte, n uint64) Stamp { return Stamp{Dot: pkb.Dot{Actor: pkb.Actor{actor}, N: n}} }
	made, deleted, late, into := stamp(1, 1), stamp(2, 1), stamp(1, 2), pkb.ID{9}
	record := Only(deleted, FormerTwin{Vector: pkb.Vector{made.Dot, deleted.Dot}})[0]
	n := &Inode{Type: TypeDir, Links: Only(made, Link{Place: Place{Name: "d"}})}
	for _, step := range []struct {
		Stamp
		name string
		want []string
	}{{made, "moved", nil}, {late, "late", []string{"late"}}} {
		n.Vector = n.Vector.Join(step.Dot)
		n.SetNamed(step.name, Only(step.Stamp, Entry{Type: TypeFile}))
		after, err := n.DeletedInto(t.Context(), IO{}, into, record)
		if err != nil {
			t.Fatal(err)
		}
		listed, err := after.List(t.Context(), IO{}, "", 10)
		var names []string
		for _, it := range listed {
			names = append(names, it.Name)
		}
		if to, _ := after.Redirect(); err != nil || to != into || !slices.Equal(names, step.want) {
			t.Errorf("after adding %q it has %q, %v, and redirects to %s", step.name, names, err, to)
		}
	}
}
