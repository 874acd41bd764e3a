package mount

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel interrupts a request for any signal that its caller handles, and
// only once. Go programs get SIGURG and shells SIGCHLD all the time, and few
// programs expect EINTR from a file. So an interrupt only makes a request a
// suspect: one timer per mount looks at the slow ones, and cancels those whose
// caller has a signal that matters.
const (
	watchEvery = 50 * time.Millisecond
	blindGrace = time.Second // for a caller whose signals can't be seen

	routineSignals = 1<<(unix.SIGURG-1) | 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGWINCH-1) |
		1<<(unix.SIGPROF-1) | 1<<(unix.SIGVTALRM-1) | 1<<(unix.SIGIO-1) |
		1<<(unix.SIGCONT-1) | 1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1)
)

// calls is the requests under way.
type calls struct {
	signals func(thread uint32) (pending uint64, known bool)

	mu               sync.Mutex
	live             map[*call]struct{}
	watching, closed bool
	busy             sync.WaitGroup
}

type call struct {
	interrupt <-chan struct{} // nil if the call must run to its end
	thread    uint32
	began     time.Time
	cancel    context.CancelFunc
}

func newCalls() *calls { return &calls{signals: pendingSignals, live: map[*call]struct{}{}} }

// run calls op, unless the mount has gone.
func (cs *calls) run(interrupt <-chan struct{}, thread uint32, op func(context.Context) error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	c := &call{interrupt, thread, time.Now(), cancel}
	if !cs.add(c) {
		return refusal(unix.ENOTCONN)
	}
	defer cs.remove(c)
	return op(ctx)
}

func (cs *calls) add(c *call) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.closed {
		return false
	}
	cs.live[c] = struct{}{}
	cs.busy.Add(1)
	if !cs.watching {
		cs.watching = true
		time.AfterFunc(watchEvery, cs.watch)
	}
	return true
}

func (cs *calls) remove(c *call) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.live, c)
	cs.busy.Done()
}

func (cs *calls) watch() {
	cs.mu.Lock()
	live := slices.Collect(maps.Keys(cs.live))
	if cs.watching = len(live) > 0; cs.watching {
		defer time.AfterFunc(watchEvery, cs.watch)
	}
	cs.mu.Unlock()
	for _, c := range live {
		select {
		case <-c.interrupt:
			pending, known := cs.signals(c.thread)
			if age := time.Since(c.began); age >= watchEvery && pending&^routineSignals != 0 || !known && age >= blindGrace {
				c.cancel()
			}
		default:
		}
	}
}

// close refuses new calls, cancels those that may be, and waits for all.
func (cs *calls) close() {
	cs.mu.Lock()
	cs.closed = true
	for c := range cs.live {
		if c.interrupt != nil {
			c.cancel()
		}
	}
	cs.mu.Unlock()
	cs.busy.Wait()
}

// pendingSignals returns the signals that wait for a thread to leave the
// kernel. A caller in another PID namespace is thread 0, which is unknown.
func pendingSignals(thread uint32) (pending uint64, known bool) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		return 0, false
	}
	var blocked uint64
	for line := range strings.Lines(string(text)) {
		field, value, _ := strings.Cut(line, ":")
		mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64)
		switch field {
		case "SigPnd", "ShdPnd":
			pending, known = pending|mask, true
		case "SigBlk":
			blocked = mask
		}
	}
	return pending &^ blocked, known
}
