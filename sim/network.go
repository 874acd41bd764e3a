package sim

import (
	"slices"
	"time"
)

// Message is a request or a reply that is about to be sent.
type Message struct {
	From, To int // machines' indexes
	Reply    bool
	// Data may be replaced, but its bytes must not be changed.
	Data []byte
	// Request is what a reply answers, as the caller made it.
	Request []byte

	// Drop loses the message. Its call then hears nothing, and fails after 10 s.
	Drop bool
	// Delay makes the message arrive so much later.
	Delay time.Duration
}

// Intercept adds a hook, which sees every message after the hooks before it,
// until remove is called. Hooks run concurrently, on the senders' goroutines.
func (w *World) Intercept(hook func(*Message)) (remove func()) {
	n := &w.wires
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hooks = append(slices.Clip(n.hooks), &hook)
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.hooks = slices.DeleteFunc(slices.Clone(n.hooks), func(h *func(*Message)) bool { return h == &hook })
	}
}

func (n *wires) intercept(m *Message) {
	n.mu.Lock()
	hooks := n.hooks
	n.mu.Unlock()
	for _, hook := range hooks {
		(*hook)(m)
	}
}

// Cut stops all that one machine sends to another, until Heal. As with TCP,
// what was sent in the last seconds before that still arrives, late.
func (w *World) Cut(from, to int) {
	w.wires.mu.Lock()
	defer w.wires.mu.Unlock()
	w.wires.cut[pair{from, to}] = true
}

// Partition cuts both ways between the given machines and all others, later joiners too.
func (w *World) Partition(side ...int) {
	w.wires.mu.Lock()
	defer w.wires.mu.Unlock()
	w.wires.sides = append(w.wires.sides, slices.Clone(side))
}

// Heal undoes every Cut and Partition.
func (w *World) Heal() {
	w.wires.mu.Lock()
	defer w.wires.mu.Unlock()
	clear(w.wires.cut)
	w.wires.sides = nil
}

func (n *wires) isCut(from, to int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.cut[pair{from, to}] ||
		slices.ContainsFunc(n.sides, func(side []int) bool { return slices.Contains(side, from) != slices.Contains(side, to) })
}

// Traffic counts requests and replies, and the bytes in them, without the transport's framing.
type Traffic struct{ Messages, Bytes int64 }

// Traffic returns what all machines have sent so far.
func (w *World) Traffic() Traffic {
	w.wires.mu.Lock()
	defer w.wires.mu.Unlock()
	return w.wires.traffic
}
