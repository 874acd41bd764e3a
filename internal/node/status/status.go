package status

import (
	"fmt"
	"slices"
	"time"

	"p2pfs/dht"
)

// Status is the state of a node and its volume. Members' names are outside text, in Verdict and Advice too.
type Status struct {
	Volume string `json:"volume"`
	Node   string `json:"node"`
	Name   string `json:"name"`
	Role   string `json:"role"`

	Safe        bool     `json:"safe_to_switch_off"`
	Verdict     string   `json:"verdict"`
	Alerts      []string `json:"alerts"` // also in Verdict
	Unreachable float64  `json:"unreachable_share"`
	OnlyHere    float64  `json:"only_online_here_share"`
	OnlyCopy    float64  `json:"only_copy_share"`
	Advice      []string `json:"advice"`
	Errors      []string `json:"errors"`       // of writes in the background
	Disk        []string `json:"disk_trouble"` // also in Advice
	Paused      bool     `json:"paused"`
	Removed     bool     `json:"removed"`

	Orders     []Order    `json:"orders"` // pending, and also in Alerts
	KeyEvents  []KeyEvent `json:"recovery_key_events"`
	KeyHolders []string   `json:"recovery_key_holders"` // the names of the members whose homes hold it

	Degraded        bool `json:"degraded"`
	PendingWrites   int  `json:"pending_writes"`   // inodes
	UnsavedFiles    int  `json:"unsaved_files"`    // open, and with changes that aren't in the journal yet
	UnderReplicated int  `json:"under_replicated"` // blocks held here
	Conflicts       int  `json:"conflicts"`

	RepairBytes   int64   `json:"repair_bytes"`   // that members have still to copy
	RepairSeconds float64 `json:"repair_seconds"` // 0 until the speed is known

	StoredBytes   int64 `json:"stored_bytes"`
	CachedBytes   int64 `json:"cached_bytes"`
	PinnedBytes   int64 `json:"pinned_bytes"` // beside the replicas, and within the cache's room
	SentBytes     int64 `json:"sent_bytes"`
	ReceivedBytes int64 `json:"received_bytes"`

	Sources dht.Sources `json:"sources"` // of the blocks that were read here
	Served  dht.Amount  `json:"served"`  // to other members, as their replica
	Shared  dht.Amount  `json:"shared"`  // with near members

	Replicas  int      `json:"replicas"`
	Placement string   `json:"placement"`
	Members   []Member `json:"members"`
}

// Member is one member as this node last saw it.
type Member struct {
	ID          string  `json:"id"`
	Name        string  `json:"name"`
	Role        string  `json:"role"`
	Online      bool    `json:"online"`
	Self        bool    `json:"self"`
	Placed      bool    `json:"placed"`
	Refilling   bool    `json:"refilling"`
	StoreSize   int64   `json:"store_size"`
	StoredBytes int64   `json:"stored_bytes"`
	RoundTripMS float64 `json:"round_trip_ms"`
	// Unsent is set if it may have changes that no other member has, and Replaced if its share has gone to others while it was offline.
	Unsent     bool      `json:"unsent_changes"`
	Replaced   bool      `json:"replaced"`
	LastInSync time.Time `json:"last_in_sync,omitzero"` // only if it is offline
	// OtherRelease is "older" or "newer" if it is running, but isn't online because it speaks another protocol.
	OtherRelease string `json:"other_release,omitzero"`
	// Whoever owns the network fills these in.
	Connection string `json:"connection"` // "direct" or "relayed", if it is online
	Address    string `json:"address,omitzero"`
	Relay      string `json:"relay,omitzero"`
}

// Of returns the status that some facts amount to. None of its lists of sentences is nil, which JSON would show as null.
func Of(f Facts) Status {
	repair := RepairLeft(f.Health)
	s := Status{
		Volume: f.Volume.String(), Node: f.Self.ID.String(), Name: f.Self.Name, Role: f.Self.Role.String(),
		Alerts: f.alerts(), Unreachable: f.Unreachable, OnlyHere: f.OnlyHere, OnlyCopy: f.OnlyCopy,
		Errors: []string{}, Disk: append([]string{}, f.DiskTrouble...), Paused: f.Paused, Removed: f.Self.Removed,
		Degraded: f.Degraded, PendingWrites: f.Backlog.Inodes, UnsavedFiles: f.Unsaved, UnderReplicated: f.Short, Conflicts: f.Conflicts,
		RepairBytes: repair.Bytes, RepairSeconds: repair.Time.Seconds(),
		StoredBytes: f.Stored, CachedBytes: f.Cached, PinnedBytes: f.Pinned, SentBytes: f.Stats.SentBytes, ReceivedBytes: f.Stats.ReceivedBytes,
		Sources: f.Stats.Sources, Served: f.Stats.Served, Shared: f.Stats.Shared,
		Replicas: f.Settings.Replicas, Placement: "table",
	}
	s.Orders, s.KeyHolders = append([]Order{}, f.Orders...), f.keyHolders()
	s.KeyEvents = append([]KeyEvent{}, f.KeyEvents...)
	s.Safe, s.Verdict = f.verdict()
	s.Verdict = join(s.Verdict, s.Alerts)
	s.Advice = append([]string{}, slices.Concat(f.absenceAdvice(), f.poolAdvice(), f.unreachableAdvice(), f.repairAdvice(), f.PinAdvice, f.DiskTrouble, KeyAdvice(f.RecoveryKeys))...)
	if f.Backlog.Refused != nil && !f.stranded() {
		s.Errors = append(s.Errors, f.Backlog.Refused.Error())
	}
	if f.Settings.Routed {
		s.Placement = "routed"
	}
	if s.Removed {
		s.Safe, s.Alerts = f.Backlog.Inodes+f.Unsaved == 0, []string{}
		s.Verdict = "This machine is no longer a member of the volume, and can only read what it has."
		s.Advice = []string{fmt.Sprintf("It has unsent changes to %s. Copy out what you need, and delete its home; it can join again with a new one.", Files(f.Backlog.Inodes))}
	}
	if f.Self.Guest() && f.Self.Expired(f.Now) {
		s.Verdict = "This guest's ticket has expired or was revoked, so it can neither read nor write."
		s.Advice = []string{"Unmount, and get a new ticket with `p2pfs invite --guest` on an admin's machine."}
	}
	for _, p := range f.Peers {
		m := Member{
			ID: p.ID.String(), Name: p.Name, Role: p.Role.String(), Online: p.Online, Self: p.ID == f.Self.ID, Placed: p.Placed, Refilling: p.Refilling,
			StoreSize: p.StoreSize, StoredBytes: p.Stored, RoundTripMS: float64(p.RoundTrip.Microseconds()) / 1000,
			Unsent: p.Unsent, Replaced: p.Replaced, OtherRelease: string(p.Release),
		}
		if !p.Online {
			m.LastInSync = p.InSync
		}
		s.Members = append(s.Members, m)
	}
	return s
}
