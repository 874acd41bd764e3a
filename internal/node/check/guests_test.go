package check

import (
	"testing"

	"p2pfs/block/pkb"
	"p2pfs/inode"
)

func TestAGuestExplainsOnlyWhatItsEndCanLeave(t *testing.T) {
	guest, member := func(n uint64) pkb.Dot { return pkb.Dot{Actor: pkb.Actor{1}, N: n} }, func(n uint64) pkb.Dot { return pkb.Dot{Actor: pkb.Actor{2}, N: n} }
	place := inode.Place{Parent: pkb.ID{1}, Name: "f"}
	for name, c := range map[string]struct {
		link, last pkb.Dot // of the inode
		dir        pkb.Vector
		named      []entry
		want       bool
	}{
		"a guest's create":            {guest(5), guest(5), pkb.Vector{guest(4)}, nil, true},
		"a guest's unlink":            {member(5), member(6), pkb.Vector{guest(4), member(5)}, nil, true},
		"a member's create":           {member(5), member(5), pkb.Vector{guest(4), member(4)}, nil, false},
		"a member's unlink":           {member(5), member(5), pkb.Vector{member(6)}, nil, false},
		"a closed file's lost entry":  {guest(5), guest(6), pkb.Vector{guest(4)}, nil, false},
		"a version of it that's lost": {guest(5), guest(5), pkb.Vector{guest(7)}, []entry{{place, inode.Stamp{Dot: guest(7)}}}, false},
	} {
		v := &vertex{vector: pkb.Vector{c.last}, links: []entry{{place, inode.Stamp{Dot: c.link}}}}
		dirs := map[pkb.ID]*inode.Inode{place.Parent: {Vector: c.dir}}
		if got := leftByGuest(v, c.named, dirs, func(d pkb.Dot) bool { return d.Actor == guest(0).Actor }); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
