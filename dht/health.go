package dht

import (
	"context"
	"slices"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/reconfig"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
)

// Peer is a member as this node last saw it.
type Peer struct {
	member.Member
	Online, Placed bool
	PossibleLoss   bool // it has taken over data that had too few replicas left
	Twins          bool // two nodes are running as this member
	Refilling      bool // its disk was lost, or is older than it was
	// Release is set if it is running, but isn't Online because it speaks another protocol.
	Release      transport.OtherRelease
	Repair       Repair
	RoundTrip    time.Duration
	Stored, Room int64
	Absence      // only Health fills it in
}

// Health is the state of the volume as this node sees it.
type Health struct {
	Peers []Peer // every member, this node too
	// Degraded is set if some keys have no majority of their replicas online.
	Degraded bool
	// Unreachable is the share of the keys with no replica online, and
	// OnlyHere the share whose only replica online is this node.
	Unreachable, OnlyHere float64
	// OnlyCopy is the part of OnlyHere that has no other replica, or only ones that have been removed.
	OnlyCopy float64
	// Online is the share of the keys that have none, one, two and so on of their replicas online and counting.
	Online []float64
	// Short counts the blocks held here that have fewer copies online than they should.
	Short  int
	Paused bool
	// Changing is set while members copy their ranges.
	Changing bool
	// Full is set if a majority of some keys' replicas may have no room for a block.
	Full bool
	// Copies is how many replicas each key has.
	Copies int
	reconfig.Outlook
}

// Refresh pings the members that haven't been for a beat, and waits for them until ctx ends.
func (d *DHT) Refresh(ctx context.Context) { d.heartbeat.Refresh(ctx) }

// Health returns the state of the volume from what this node has heard. It sends nothing.
func (d *DHT) Health() Health {
	t := d.view.Table()
	h := Health{
		Peers: d.Peers(), Paused: d.env.Paused.Load(), Changing: t.Next != nil, Outlook: d.planner.Outlook(t),
		Copies: len(d.locator.Quorum(t, blockstore.Key{})[0]),
	}
	for i, p := range h.Peers {
		h.Peers[i].Absence = d.presence.Absence(p.ID, !p.Placed && !p.Online && p.StoreSize > 0, d.reconfig.Silences.Heard(p.ID))
	}
	h.Full = h.Copies > 0 && d.Headroom() < peers.FullBelow
	other := func(id member.ID) bool {
		m, known := d.env.Roster.Lookup(id)
		return known && !m.Removed && id != d.env.Self
	}
	wanted := min(d.env.Roster.Settings().Replicas, len(t.Current.Slots))
	for r := range placement.Range(placement.Ranges) {
		quorum := d.locator.Quorum(t, r.First())
		online := slices.DeleteFunc(slices.Clone(quorum[0]), func(id member.ID) bool { return !d.peers.Online(id) })
		h.Degraded = h.Degraded || !quorum.Met(d.peers.Counts)
		sound := len(slices.DeleteFunc(slices.Clone(online), d.peers.Refilling))
		for len(h.Online) <= max(sound, wanted) {
			h.Online = append(h.Online, 0)
		}
		h.Online[sound] += 1.0 / placement.Ranges
		if len(online) == 0 {
			h.Unreachable += 1.0 / placement.Ranges
		} else if len(online) == 1 && online[0] == d.env.Self {
			if h.OnlyHere += 1.0 / placement.Ranges; !slices.ContainsFunc(quorum[0], other) {
				h.OnlyCopy += 1.0 / placement.Ranges
			}
		}
		if len(online) < max(len(quorum[0]), wanted) || sound < len(online) {
			h.Short += d.env.Blocks.Summary(r).Count
		} else {
			h.Short += d.repair.Short(r)
		}
	}
	return h
}

// Peers returns every member that this node knows of. A guest adds itself.
func (d *DHT) Peers() (out []Peer) {
	t, self, twinned := d.view.Table(), -1, false
	members := d.env.Roster.Members()
	if own, _ := d.env.Roster.Lookup(d.env.Self); own.Guest() {
		members = append(slices.Clip(members), own)
	}
	for i, m := range members {
		p := d.peers.Get(m.ID)
		twinned = twinned || p.Report.Twins && !p.Down()
		if m.ID == d.env.Self {
			self, p.Report = i, *d.report()
		} else if p.Heard.IsZero() {
			p.Report.Room = m.StoreSize
		}
		out = append(out, Peer{
			Member: m, Online: d.peers.Online(m.ID), Placed: d.locator.Placed(t, m), RoundTrip: p.RoundTrip, Twins: p.Twins(), Release: p.Release,
			Stored: p.Report.Stored, Room: p.Report.Room, PossibleLoss: p.Report.PossibleLoss, Refilling: p.Report.Refilling, Repair: p.Report.Repair,
		})
	}
	if twinned && self >= 0 {
		out[self].Twins = true
	}
	return out
}

// usage returns how many bytes each placed member holds, and has room for.
func (d *DHT) usage() (stored, room []int64) {
	for _, p := range d.Peers() {
		if p.Placed {
			stored, room = append(stored, p.Stored), append(room, p.Room)
		}
	}
	return stored, room
}

// Space returns how many bytes of users' data the pool holds, and has room for.
func (d *DHT) Space() (used, free int64) {
	stored, room := d.usage()
	return placement.Space(stored, room, d.env.Roster.Settings().Replicas)
}

// Headroom returns how many bytes can be written, wherever they fall, before a majority refuses any.
func (d *DHT) Headroom() int64 {
	_, room := d.usage()
	return placement.Headroom(room, d.env.Roster.Settings().Replicas)
}

// Isolated reports whether every other member is known to be down.
func (d *DHT) Isolated() bool {
	members := d.env.Roster.Members()
	return len(members) > 1 && !slices.ContainsFunc(members, func(m member.Member) bool { return m.ID != d.env.Self && !d.peers.Down(m.ID) })
}

// HoldsAll reports whether a table makes this node a replica of every range.
func (d *DHT) HoldsAll() bool {
	t := d.view.Table()
	for r := range placement.Range(placement.Ranges) {
		if !t.Holds(d.env.Self, r) {
			return false
		}
	}
	return true
}

// Stats counts a node's traffic since it was opened.
type Stats struct {
	SentBytes, ReceivedBytes int64
	Lookups, Hops            int64 // routed lookups, and the lengths of their paths
	Downs                    int64 // how often a member was found down
	Sources                  Sources
	// Served is what other members have read from this node as a replica, and Shared as a near member.
	Served, Shared Amount
}

// Stats returns the counts so far.
func (d *DHT) Stats() Stats {
	sources, shared := d.Amounts()
	return Stats{
		d.env.Sent.Load(), d.env.Received.Load(), d.router.Lookups.Load(), d.router.Hops.Load(), d.peers.Downs.Load(),
		sources, d.replica.Served.Amount(), shared,
	}
}

// Uploaded returns when a large message from this node last got further on a slow link.
func (d *DHT) Uploaded() time.Time {
	out, _ := d.peers.AnyFlow()
	return out
}
