package node

import (
	"p2pfs/consistency"
)

// Readings is all that a node measures.
type Readings struct {
	Status
	consistency.Hits
	Copies       []float64 // as in Outlook
	PendingBytes int64
	Leases       int
	Recalls      int64
	Downs        int64 // how often a member was found down
}

// Readings returns the counts since the node was opened, and its state now.
func (n *Node) Readings() Readings {
	r := Readings{Status: n.Status(), Copies: n.dht.Health().Online, Downs: n.dht.Stats().Downs}
	if n.client == nil {
		return r
	}
	r.Hits, r.PendingBytes = n.client.Hits(), n.client.Journal().Bytes()
	if leases := n.client.Leases(); leases != nil {
		r.Leases, r.Recalls = leases.Counts()
	}
	return r
}
