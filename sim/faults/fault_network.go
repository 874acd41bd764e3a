package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"p2pfs/sim"
)

// side returns some of the machines, and never all. It is empty if there is only one.
func (r *run) side(random *rand.Rand) []int {
	count := len(r.allHosts())
	if count == 1 {
		return nil
	}
	if random.IntN(2) == 0 {
		return []int{r.victim(random).Index}
	}
	return slices.Sorted(slices.Values(random.Perm(count)[:1+random.IntN(count/2)]))
}

func partition(r *run, random *rand.Rand) {
	side := r.side(random)
	if side == nil || !r.network.TryLock() {
		return
	}
	defer r.network.Unlock()
	r.world.Partition(side...)
	over := r.beginFault(parted, "", side...)
	waitOutFault(random)
	waitOutFault(random)
	over()
	r.world.Heal()
}

// restartBesideStaleReplica lets one machine fall behind. Then another, which has edited and read all the
// shared files, restarts with only that one to ask, and reads them again.
func restartBesideStaleReplica(r *run, random *rand.Rand) {
	behind, h := pick(random, r.allHosts()...), pick(random, r.allHosts()...)
	if behind == h || !r.network.TryLock() {
		return
	}
	defer r.network.Unlock()
	if h.faulted.Swap(true) {
		return
	}
	defer h.faulted.Store(false)
	r.world.Partition(behind.Index)
	over := r.beginFault(parted, "", behind.Index)
	time.Sleep(upTo(random, 6*time.Second))
	for _, p := range sharedFiles {
		r.newClient(h, random.IntN(2) == 0, random).edit(p)
	}
	r.newClient(h, random.IntN(2) == 0, random).lookAtSharedFiles()
	r.newClient(h, true, random).lookAtSharedFiles()
	restart := r.takeDown(h, pick(random, crashed, killed))
	over()
	r.world.Heal()
	r.world.Partition(behind.Index, h.Index)
	over = r.beginFault(parted, "", behind.Index, h.Index)
	restart()
	r.newClient(h, true, random).lookAtSharedFiles()
	over()
	r.world.Heal()
}

// cutOneWay stops what some machines send to the rest, or what they hear, or just one link of theirs.
func cutOneWay(r *run, random *rand.Rand) {
	side := r.side(random)
	if side == nil || !r.network.TryLock() {
		return
	}
	defer r.network.Unlock()
	others := slices.DeleteFunc(random.Perm(len(r.allHosts())), func(m int) bool { return slices.Contains(side, m) })
	from, to := side, pick(random, others, others[:1])
	if random.IntN(2) == 0 {
		from, to = to, from
	}
	defer r.beginFault(flaky, fmt.Sprintf("nothing passes from %v to %v", from, to), side...)()
	for _, a := range from {
		for _, b := range to {
			r.world.Cut(a, b)
		}
	}
	waitOutFault(random)
	r.world.Heal()
}

// leastUpload is the size of the smallest request that counts as data getting through.
const leastUpload = 64 << 10

// disturb lets a hook have the messages between some machines and the rest, with a number in [0, 1) for each.
func (r *run) disturb(random *rand.Rand, note string, hook func(m *sim.Message, chance float64)) {
	side := r.side(random)
	if side == nil {
		return
	}
	defer r.beginFault(flaky, note, side...)()
	salt := random.Uint64()
	defer r.world.Intercept(func(m *sim.Message) {
		if slices.Contains(side, m.From) != slices.Contains(side, m.To) {
			hook(m, randomFor(salt, m).Float64())
		}
		if m.Reply && !m.Drop && len(m.Request) >= leastUpload {
			r.recordUpload(m.To, m.Delay)
		}
	})()
	waitOutFault(random)
}

func loseMessages(r *run, random *rand.Rand) {
	share := pick(random, 0.02, 0.1, 0.4)
	r.disturb(random, fmt.Sprintf("%.0f%% of messages are lost", 100*share), func(m *sim.Message, chance float64) {
		m.Drop = m.Drop || chance < share
	})
}

func delayMessages(r *run, random *rand.Rand) {
	most := pick(random, 400*time.Millisecond, 2*time.Second, 8*time.Second)
	r.disturb(random, fmt.Sprintf("messages are up to %v late", most), func(m *sim.Message, chance float64) {
		m.Delay += time.Duration(chance * chance * float64(most))
	})
}
