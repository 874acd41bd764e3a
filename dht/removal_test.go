package dht_test

import (
	"bytes"
	"testing"

	"p2pfs/block"
)

// Tables, votes and sweeps aren't signed, so this is all that keeps a removed member from sending them.
func TestEveryRequestOfARemovedMemberIsRefused(t *testing.T) {
	run(t, table, equal(2), func(v *volume, m []*machine) {
		for _, removed := range []bool{false, true} {
			if removed {
				check(v.roster.Import([][]byte{must(v.roster.Removal(m[0].self, m[1].id))}))
			}
			for op := range 256 {
				reply := (*m[0].handler.Load())(v.ctx, m[1].id, append([]byte{block.Format, byte(op)}, make([]byte, 16)...))
				if bytes.Contains(reply, []byte("is not a member")) != removed {
					v.Errorf("removed: %v, and op %d gives %q", removed, op, reply)
				}
			}
		}
	})
}
