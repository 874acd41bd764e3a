package status

import (
	"fmt"
	"slices"

	"p2pfs/dht"
	"p2pfs/internal/member"
	"p2pfs/internal/units"
)

// absenceAdvice says whose changes are missing here, and who would miss this machine.
func (f Facts) absenceAdvice() (lines []string) {
	if who := f.others(func(p dht.Peer) bool { return p.Unsent && !p.Online }); len(who) > 0 {
		lines = append(lines, fmt.Sprintf("%s went offline while writing, so files may be older here than they were saved there. Unsent changes arrive at the next start.", who))
	}
	if who := f.others(func(p dht.Peer) bool { return p.Unsent && p.Online }); len(who) > 0 {
		lines = append(lines, fmt.Sprintf("Earlier changes are still to be sent by %s. `p2pfs sync` there waits for that.", who))
	}
	if who := f.others(func(p dht.Peer) bool { return p.Replaced }); len(who) > 0 {
		lines = append(lines, fmt.Sprintf("This side has replaced %s, after a silence of --repair-after. Any changes made there since are missing here, until the machines meet again. For one that won't return, run `p2pfs remove NAME`.", who))
	}
	if who := f.otherSide(); len(who) > 0 {
		lines = append(lines, fmt.Sprintf("Out of reach for longer than --repair-after: %s. That side may have replaced this machine. Any changes made there since are missing here, until the machines meet again.", who))
	}
	if len(f.Peers) > 1 && f.OnlyHere > 0 && !f.Paused {
		lines = append(lines, fmt.Sprintf("This machine has the only copy online of %s of the data, so the others will miss that while it is off.", Percent(f.OnlyHere)))
	}
	return lines
}

// poolAdvice says what is wrong with the replicas as a whole, or with one that is online.
func (f Facts) poolAdvice() (lines []string) {
	if slices.ContainsFunc(f.Peers, possibleLoss) {
		lines = append(lines, "Some data may be lost, as too many of its replicas were lost at once. Run `p2pfs check --repair` on a writer's machine: it names the files, and saves what it can. No space is freed until then.")
	}
	if f.Degraded && f.Settings.Strict {
		lines = append(lines, fmt.Sprintf("Degraded: too few replicas are online, so this strict volume refuses reads and writes. To end that, %s.", Remedy(f.Health)))
	} else if f.Degraded && f.Self.Guest() {
		lines = append(lines, fmt.Sprintf("Degraded: too few replicas are online, so answers may be out of date, and this guest can't write. To end that, %s.", Remedy(f.Health)))
	} else if f.Degraded {
		lines = append(lines, fmt.Sprintf("Degraded: too few replicas are online, so answers may be out of date, and changes wait here and merge later. To end that, %s.", Remedy(f.Health)))
	}
	if f.stranded() {
		lines = append(lines, "Those changes stay here, and are sent if an admin makes this machine a writer again with `p2pfs role`. As a reader it can still copy them out of its mount.")
	} else if f.Backlog.Refused != nil {
		lines = append(lines, fmt.Sprintf("Some changes can't be stored (%v). They wait here, and go once there is room.", f.Backlog.Refused))
	}
	if f.Full {
		lines = append(lines, "The pool is full. To get room back, delete files and snapshots and run `p2pfs gc --purge` on an admin's machine, which drops history and trash after 24 h, or at once with --recovery-key; or add a member, or restart one with a larger --store-size.")
	}
	if f.Changing {
		lines = append(lines, "Members are copying their share of the data. `p2pfs sync` waits for that.")
	}
	for _, p := range f.Peers {
		if p.Twins {
			lines = append(lines, fmt.Sprintf("Two machines are running as %s, so they miss each other's changes and locks. Stop the one with the copied home, and invite it with an empty one.", p.Name))
		}
		if full(p) && !f.Full {
			lines = append(lines, fmt.Sprintf("%s is full, so new data gets one copy fewer. Free its disk, or restart it with a larger --store-size.", p.Name))
		}
		if p.Online && !p.Placed && p.StoreSize > 0 && !f.Changing && f.Degraded {
			lines = append(lines, fmt.Sprintf("%s will store its share once most storing members are online.", p.Name))
		}
	}
	if len(f.Peers) == 1 {
		lines = append(lines, "Add a machine with `p2pfs invite` to keep a second copy.")
	}
	return lines
}

// unreachableAdvice says how to keep data from being out of reach the next time.
func (f Facts) unreachableAdvice() (lines []string) {
	if f.Unreachable == 0 || len(offlineReplicas(f.Health)) == 0 || f.Paused {
		return nil
	}
	if f.Self.Role != member.Storage && !f.Settings.Strict {
		lines = append(lines, "To use a folder here while other machines are off, run `p2pfs pin PATH` while they are on.")
	}
	// Those that are online must be enough to hold every copy.
	if len(Where(f.Peers, storesOnline)) >= f.Settings.Replicas {
		lines = append(lines, "If the machines that are offline often sleep, start them with --store-size 0, so that no data depends on them.")
	}
	return lines
}

// repairAdvice says why data is short of copies, and what will end that. It suggests
// a removal by force only for members that have been silent for --repair-after.
func (f Facts) repairAdvice() (lines []string) {
	for _, p := range f.Peers {
		if p.Online && p.Refilling {
			lines = append(lines, fmt.Sprintf("%s came back with an empty or older disk, and doesn't count until the other replicas have refilled it.", p.Name))
		}
		if p.Online && p.Placed && p.Stored > p.StoreSize+p.StoreSize/100 && !f.Due {
			lines = append(lines, fmt.Sprintf("%s holds %s more than its --store-size, and keeps what too few others have. Add a storing member.",
				p.Name, units.Size(p.Stored-p.StoreSize)))
		}
	}
	absent := Where(f.Peers, func(p dht.Peer) bool {
		return !p.Online && p.Placed && p.Release == "" && !slices.Contains(f.Replacing, p.ID)
	})
	switch {
	case f.Paused:
		return lines
	case f.Stuck && len(absent) > 0:
		lines = append(lines, fmt.Sprintf("No data can be given new places while %s can't be reached.", absent))
		if gone := f.longSilent(); len(gone) > 0 {
			lines = append(lines, fmt.Sprintf("Start %s if you can. Only for a machine that is gone for good, run `p2pfs remove NAME --force` on an admin's: that gives up what it alone has.", gone))
		}
	case f.Stuck && f.Due && !slices.ContainsFunc(f.Peers, func(p dht.Peer) bool { return p.Refilling || p.Release != "" }):
		lines = append(lines, "No data can be given new places, as most storing members were removed. Run `p2pfs remove NAME --force` on an admin's machine, with the name of one of them.")
	default:
		for _, p := range absent[:min(len(absent), mostNamed)] {
			lines = append(lines, f.absence(p))
		}
	}
	if len(f.Awaited) > 0 && !f.Stuck {
		lines = append(lines, fmt.Sprintf("Moving data to its new places waits for %s to come online.", Among(f.Peers, f.Awaited)))
	} else if len(f.Replacing) > 0 && !f.Stuck {
		lines = append(lines, fmt.Sprintf("Replacing %s, after a silence of --repair-after.", Among(f.Peers, f.Replacing)))
	}
	if left := RepairLeft(f.Health); left.Time > 0 {
		lines = append(lines, fmt.Sprintf("Repair has %s to copy, which will take about %s.", units.Size(left.Bytes), roughly(left.Time)))
	} else if left.Bytes > 0 {
		lines = append(lines, fmt.Sprintf("Repair has begun to copy %s.", units.Size(left.Bytes)))
	}
	return lines
}

// absence says what becomes of the share of a member that is offline.
func (f Facts) absence(p dht.Peer) string {
	line := fmt.Sprintf("%s is offline, so its share of the data is a copy short.", p.Name)
	switch left, watched := f.Patience[p.ID]; {
	case !watched:
		return line
	case len(Where(f.Peers, storesOnline)) < f.Settings.Replicas:
		return line + " Too few others are online to take its place: start it, or add a machine."
	case left == 0:
		return line + " It isn't replaced, as some data has too few other copies: start it. Only if it is gone for good, run `p2pfs remove NAME --force`, which gives up what it alone has."
	default:
		return fmt.Sprintf("%s If it stays silent, it is replaced in %s.", line, roughly(left))
	}
}
