package faults

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// recorder writes a history. An operation or event belongs to the goroutine that began it.
type recorder struct {
	began time.Time
	seed  maphash.Seed

	mu       sync.Mutex
	last     time.Duration
	history  history
	contents map[uint64]value // by hash
	tails    []tail
}

// tail is an append whose whole content hasn't been seen yet.
type tail struct {
	write *op
	data  []byte
}

func newRecorder(t timeline) *recorder {
	t.uploads = map[int][]time.Duration{}
	return &recorder{began: time.Now(), seed: maphash.MakeSeed(), history: history{timeline: t}, contents: map[uint64]value{}}
}

// tick returns the time, and never the same twice. It needs the lock.
func (r *recorder) tick() time.Duration {
	r.last = max(r.last+1, time.Since(r.began))
	return r.last
}

func (r *recorder) now() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.tick()
}

func (r *recorder) begin(o op) *op {
	r.mu.Lock()
	defer r.mu.Unlock()
	o.id, o.start, o.end = len(r.history.ops)+1, r.tick(), forever
	r.history.ops = append(r.history.ops, &o)
	return &o
}

// beginFault records the start of a fault, and returns what records its end.
func (r *recorder) beginFault(t faultKind, note string, machines ...int) (over func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := &event{kind: t, from: r.tick(), to: forever, machines: machines, note: note}
	r.history.events = append(r.history.events, e)
	return func() { e.to = r.now() }
}

// recordUpload notes that a machine gets the answer to a large request after a delay.
func (r *recorder) recordUpload(machine int, delay time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history.uploads[machine] = append(r.history.uploads[machine], time.Since(r.began)+delay)
}

func (r *recorder) recordProblem(of string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history.problems = append(r.history.problems, of)
}

// expect notes the whole content that a write leaves.
func (r *recorder) expect(w *op, content []byte) {
	sum := maphash.Bytes(r.seed, content)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.contents[sum] = w.put
}

// expectTail notes what a write appends. It may do so to one content only.
func (r *recorder) expectTail(w *op, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tails = append(r.tails, tail{w, data})
}

// identify returns which write made a content. For garbage it also says what that looks like.
func (r *recorder) identify(content []byte) (v value, note string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if v = r.maker(content); v == garbage {
		note = fmt.Sprintf("%d bytes, %d of them zero, beginning %.40q", len(content), bytes.Count(content, []byte{0}), content)
	}
	return v, note
}

// maker needs the lock.
func (r *recorder) maker(content []byte) value {
	if len(content) == 0 {
		return empty
	}
	sum := maphash.Bytes(r.seed, content)
	if v, known := r.contents[sum]; known {
		return v
	}
	for _, t := range r.tails {
		head, ends := bytes.CutSuffix(content, t.data)
		if !ends {
			continue
		}
		saw := r.maker(head)
		if saw == garbage {
			break
		}
		t.write.saw, r.contents[sum] = saw, t.write.put
		r.tails = slices.DeleteFunc(r.tails, func(o tail) bool { return o.write == t.write })
		return t.write.put
	}
	return garbage
}

// payload returns a line that names a write, and then size bytes that follow from its number.
func payload(w *op, size int) []byte {
	line := fmt.Appendf(nil, "write #%d by m%d to %s, %d bytes\n", w.id, w.machine, w.path, size)
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], uint64(w.id))
	out := append(line, make([]byte, size)...)
	_, _ = rand.NewChaCha8(key).Read(out[len(line):]) // it never fails
	return out
}

// recorded returns some of the operations so far. match may look only at what is set when one begins.
func (r *recorder) recorded(match func(*op) bool) []*op {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.history.all(match)
}
