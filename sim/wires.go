package sim

import (
	"bytes"
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"p2pfs/sim/topology"
)

const (
	// grain is the least jitter. Timers that are due together fire in random
	// order, so a run repeats only if no two messages arrive at one instant.
	grain = 20 * time.Microsecond
	// smallMessage is the size up to which a message passes queued bulk, as the real transport's streams let it.
	smallMessage = 16 << 10
	segment      = 1448                   // bytes in a TCP packet
	leastTimeout = 200 * time.Millisecond // TCP's, before it sends again
	mostTimeout  = 2 * time.Second
)

type pair struct{ from, to int }

// wires carries messages between machines.
type wires struct {
	world *World

	mu      sync.Mutex
	hooks   []*func(*Message)
	cut     map[pair]bool
	sides   [][]int
	lanes   map[int]*lane      // by trunk, or by the sender's index negated
	flows   map[pair]time.Time // until when a slow link carries large messages
	batch   *batch
	traffic Traffic
}

// lane is when a queue will have sent all that it holds, and all its small messages.
type lane struct{ all, small time.Time }

// batch is what was sent at one instant.
type batch struct {
	at      time.Time
	packets []*packet
}

// packet is a message in flight. Either arrive succeeds or lost is called, once.
type packet struct {
	*Message
	sender *endpoint // nil for a refusal
	arrive func() bool
	lost   func()
}

// send lets p leave a nanosecond from now, with all else of this instant. So
// the order in which goroutines happened to run decides nothing.
func (n *wires) send(p *packet) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.sender != nil {
		n.traffic.Messages++
		n.traffic.Bytes += int64(len(p.Data))
	}
	if now := time.Now(); n.batch == nil || !n.batch.at.Equal(now) {
		b := &batch{at: now}
		n.batch = b
		time.AfterFunc(time.Nanosecond, func() { n.launch(b) })
	}
	n.batch.packets = append(n.batch.packets, p)
}

func (n *wires) launch(b *batch) {
	n.mu.Lock()
	defer n.mu.Unlock()
	slices.SortStableFunc(b.packets, func(p, q *packet) int {
		return cmp.Or(cmp.Compare(p.From, q.From), cmp.Compare(p.To, q.To), cmp.Compare(len(p.Data), len(q.Data)),
			bytes.Compare(p.Data, q.Data), bytes.Compare(p.Request, q.Request))
	})
	var random *rand.Rand
	for i, p := range b.packets {
		if i == 0 || p.From != b.packets[i-1].From {
			random = rand.New(n.world.stream(forLink, p.From, int(b.at.UnixNano())))
		}
		if p.Drop {
			time.AfterFunc(giveUp, p.lost)
			continue
		}
		link := n.world.cfg.Topology.Link(p.From, p.To)
		flight := n.queue(p, link, b.at) + link.Delay + time.Duration(random.Int64N(int64(link.Jitter+grain))) +
			resending(link, len(p.Data), random)
		time.AfterFunc(flight+p.Delay, func() { n.land(p, 0) })
	}
}

// queue returns how long it takes until the last byte of p has left.
func (n *wires) queue(p *packet, link topology.Link, now time.Time) time.Duration {
	if link.Bandwidth == 0 {
		return 0
	}
	key := cmp.Or(link.Trunk, -p.From)
	if n.lanes[key] == nil {
		n.lanes[key] = &lane{now, now}
	}
	l, sending := n.lanes[key], time.Duration(len(p.Data))*time.Second/time.Duration(link.Bandwidth)
	l.all = now.Add(max(l.all.Sub(now), 0) + sending)
	if len(p.Data) > smallMessage {
		if l.all.Sub(now) >= time.Second {
			n.flows[pair{p.From, p.To}] = l.all
		}
		return l.all.Sub(now)
	}
	l.small = now.Add(max(l.small.Sub(now), 0) + sending)
	return l.small.Sub(now)
}

// flow returns when a large message last got further from one machine to another.
func (n *wires) flow(from, to *Machine) time.Time {
	if p, _ := from.current(); p == nil {
		return time.Time{}
	}
	if p, _ := to.current(); p == nil || n.isCut(from.Index, to.Index) {
		return time.Time{}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if until := n.flows[pair{from.Index, to.Index}]; time.Until(until) < 0 {
		return until
	}
	return time.Now()
}

// resending returns what lost packets add to a message's time. A gap is filled
// in a round trip, but the loss of the last packet shows only by a timeout.
func resending(link topology.Link, size int, random *rand.Rand) (extra time.Duration) {
	if link.Loss == 0 {
		return 0
	}
	if random.Float64() >= math.Pow(1-link.Loss, float64(size/segment)) {
		extra = 2 * link.Delay
	}
	for timeout := 2*link.Delay + leastTimeout; extra < giveUp && random.Float64() < link.Loss; timeout *= 2 {
		extra += timeout
	}
	return extra
}

// land delivers p, which has waited so long already for a cut link or a dark machine.
func (n *wires) land(p *packet, waited time.Duration) {
	if !n.isCut(p.From, p.To) && p.arrive() {
		return
	}
	pause := min(waited+leastTimeout, mostTimeout)
	time.AfterFunc(min(pause, giveUp-waited), func() {
		if waited+pause >= giveUp || p.sender != nil && p.sender.life.Err() != nil {
			p.lost()
		} else {
			n.land(p, waited+pause)
		}
	})
}
