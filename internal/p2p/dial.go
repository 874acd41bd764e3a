package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"p2pfs/internal/member"
)

const (
	attemptTimeout = 10 * time.Second
	quicGrace      = 250 * time.Millisecond // how long callers wait for QUIC once TCP has failed
	probeTimeout   = time.Second
)

// attempt is one dial of all a member's addresses, and the hello. It outlives its callers.
type attempt struct {
	addrs []ma.Multiaddr
	// A patient attempt follows one whose TCP port turned out open. It runs to
	// its end, or a port that accepts and then fails would starve QUIC.
	patient   bool
	cancel    context.CancelFunc
	overtaken atomic.Bool   // its outcome says nothing of the member
	refused   chan struct{} // closed when TCP has failed, and QUIC has had its grace
	nudged    chan struct{}
	done      chan struct{}
	err       error // set before done is closed

	mu        sync.Mutex
	flying    int  // TCP dials, and the search for a relay
	graced    bool // one has failed, and QUIC has had its time
	failed    []ma.Multiaddr
	cause     error // of the last failure
	connected bool
}

// dial returns the attempt that is under way, or starts one. It returns nil if the host is closed.
func (h *Host) dial(l *link) (a *attempt, started bool) {
	if !h.enter() {
		return nil, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.attempt != nil {
		h.tasks.Done()
		return l.attempt, false
	}
	ctx, cancel := context.WithTimeout(h.ctx, attemptTimeout)
	a = &attempt{
		addrs: h.knownAddrs(l.peer), patient: l.patient,
		cancel: cancel, refused: make(chan struct{}), nudged: make(chan struct{}, 1), done: make(chan struct{}),
	}
	l.attempt, l.patient = a, false
	go func() {
		defer h.tasks.Done()
		a.err = h.runAttempt(ctx, l, a)
		cancel()
		l.mu.Lock()
		l.attempt = nil
		l.mu.Unlock()
		close(a.done)
		if a.err != nil && !a.overtaken.Load() {
			h.search(l)
		}
	}()
	return a, true
}

func (h *Host) runAttempt(ctx context.Context, l *link, a *attempt) error {
	conn, err := h.reach(ctx, l, a)
	if err != nil {
		return dialCause(err)
	}
	a.mu.Lock()
	a.connected = true
	a.mu.Unlock()
	s := h.session(conn)
	// A QUIC dial keeps knocking, and so is the first to find a member that has come back.
	if !s.inbound && isQUIC(conn.RemoteMultiaddr()) && l.retryTCP(h.ctx, a) {
		h.end(s, errors.New("TCP works again"))
		<-s.ended
		return s.why
	}
	if err := s.await(); err != nil {
		if s.inbound { // not ours, but what a Join or an earlier run of the member left
			a.overtake()
		}
		return err
	}
	l.adopt(s)
	return nil
}

// dialCause cuts libp2p's account of every address down to one line.
func dialCause(err error) error {
	failed, ok := errors.AsType[*swarm.DialError](err)
	switch {
	case !ok:
		return err
	case len(failed.DialErrors) > 0:
		return failed.DialErrors[0].Cause
	case failed.Cause != nil:
		return failed.Cause
	}
	return swarm.ErrAllDialsFailed
}

// watchTCP tells an attempt how its TCP dials go.
func (h *Host) watchTCP(p peer.ID, addr ma.Multiaddr) func(error) {
	id, _ := member.FromPeer(p)
	l := h.link(id)
	a := l.dialling()
	if a == nil {
		return unwatched(p, addr)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.flying++
	return func(err error) {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.flying--
		if err == nil {
			a.connected = true
		} else if !errors.Is(err, context.Canceled) {
			a.failed, a.cause = append(a.failed, addr), err
			a.nudge()
			time.AfterFunc(quicGrace, func() {
				a.mu.Lock()
				a.graced = true
				a.mu.Unlock()
				if a.refuse() {
					h.search(l)
				}
			})
		}
	}
}

func (a *attempt) refuse() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.flying > 0 || !a.graced || a.connected || a.patient || isClosed(a.refused) {
		return false
	}
	close(a.refused)
	return true
}

func (a *attempt) overtake() {
	a.overtaken.Store(true)
	a.cancel()
}

func (a *attempt) covers(addrs []ma.Multiaddr) bool {
	return !slices.ContainsFunc(addrs, func(addr ma.Multiaddr) bool { return !ma.Contains(a.addrs, addr) })
}

func (a *attempt) failures() []ma.Multiaddr {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.failed)
}

func (a *attempt) isConnected() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.connected
}

func (a *attempt) refusal() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return fmt.Errorf("%w, and QUIC hasn't answered yet", a.cause)
}

// anyOpen reports whether one of the TCP addresses takes a connection.
func anyOpen(ctx context.Context, addrs []ma.Multiaddr) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	open := make(chan bool, len(addrs))
	for _, addr := range addrs {
		go func() {
			conn, err := new(manet.Dialer).DialContext(ctx, addr)
			if err == nil {
				_ = conn.Close()
			}
			open <- err == nil
		}()
	}
	for range addrs {
		if <-open {
			return true
		}
	}
	return false
}
