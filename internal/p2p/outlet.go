package p2p

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"p2pfs/internal/await"
)

// The muxer sends all streams' frames in one queue of 4 MiB, which a slow link
// needs many seconds for. Pings and lease renewals would wait behind it. So a
// large write goes in pieces, and only while the queue is shorter than what the
// connection has taken in the last one or two paceSteps.
const (
	paceStep   = 100 * time.Millisecond
	leastPiece = 16 << 10
)

// outlet is a connection under the muxer, which knows how much waits for it.
type outlet struct {
	net.Conn
	drained await.Event
	life    context.Context
	end     context.CancelFunc

	mu sync.Mutex
	// queued is the bytes that the muxer holds. It may have sent some of those
	// that streams are still handing over, which makes it negative until they return.
	queued, handing int
	step            time.Time // when the current paceStep began
	taken           [2]int    // in the current one, and in the last
}

func newOutlet(conn net.Conn) *outlet {
	o := &outlet{Conn: conn}
	o.life, o.end = context.WithCancel(context.Background())
	return o
}

func (o *outlet) Write(p []byte) (int, error) {
	n, err := o.Conn.Write(p)
	o.mu.Lock()
	o.advance()
	o.taken[0], o.queued = o.taken[0]+n, max(o.queued-n, -o.handing) // n also counts the muxer's own bytes
	o.mu.Unlock()
	o.drained.Fire()
	return n, err
}

func (o *outlet) Close() error {
	o.end()
	return o.Conn.Close()
}

func (o *outlet) advance() {
	switch age := time.Since(o.step); {
	case age >= 2*paceStep:
		o.step, o.taken = time.Now(), [2]int{}
	case age >= paceStep:
		o.step, o.taken = o.step.Add(paceStep), [2]int{0, o.taken[0]}
	}
}

// admit returns how many of size bytes may be handed to the muxer now, all of them if urgent.
func (o *outlet) admit(size int, urgent bool) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !urgent {
		o.advance()
		// A stream that its peer doesn't read may be handing over for long, and must not stop the others.
		room := o.taken[0] + o.taken[1] - o.queued
		if room < 0 {
			return 0
		}
		size = min(size, max(room-o.handing, leastPiece))
	}
	o.handing += size
	return size
}

func (o *outlet) handed(admitted, written int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.handing -= admitted
	o.queued = max(o.queued+written, -o.handing)
}

// pacedConn is the muxer over an outlet.
type pacedConn struct {
	network.MuxedConn
	outlet *outlet
}

func (c pacedConn) OpenStream(ctx context.Context) (network.MuxedStream, error) {
	return c.pace(c.MuxedConn.OpenStream(ctx))
}

func (c pacedConn) AcceptStream() (network.MuxedStream, error) {
	return c.pace(c.MuxedConn.AcceptStream())
}

func (c pacedConn) pace(s network.MuxedStream, err error) (network.MuxedStream, error) {
	if err != nil {
		return nil, err
	}
	return &pacedStream{MuxedStream: s, outlet: c.outlet, reset: make(chan struct{})}, nil
}

// pacedStream may overstay a write deadline until the outlet's next write ends, which the muxer limits to 10 s.
type pacedStream struct {
	network.MuxedStream
	outlet    *outlet
	resetting sync.Once
	reset     chan struct{}
}

func (s *pacedStream) Write(p []byte) (written int, err error) {
	urgent := len(p) <= headerSize+smallFrame
	for written < len(p) && err == nil {
		size := s.outlet.admit(len(p)-written, urgent)
		if size == 0 {
			size = s.await(len(p) - written)
		}
		var n int
		n, err = s.MuxedStream.Write(p[written : written+size])
		s.outlet.handed(size, n)
		written += n
	}
	return written, err
}

// await is admit once there is room, or once the muxer will refuse the write anyway.
func (s *pacedStream) await(size int) int {
	for urgent := false; ; {
		drained := s.outlet.drained.Next()
		if admitted := s.outlet.admit(size, urgent); admitted > 0 {
			return admitted
		}
		select {
		case <-drained:
		case <-s.reset:
			urgent = true
		case <-s.outlet.life.Done():
			urgent = true
		}
	}
}

func (s *pacedStream) Reset() error { return s.ResetWithError(network.StreamNoError) }

func (s *pacedStream) ResetWithError(code network.StreamErrorCode) error {
	defer s.resetting.Do(func() { close(s.reset) }) // not sooner, or the muxer would take the write
	return s.MuxedStream.ResetWithError(code)
}
