// Package delay is a TCP proxy that makes a server seem far away. It imports
// nothing of the project.
package delay

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

// One direction of a connection has at most inFlight reads under way, which
// at a round trip of 50 ms is 40 GiB/s in full reads.
const (
	readSize = 256 << 10
	inFlight = 4096
)

var buffers = sync.Pool{New: func() any { return new([readSize]byte) }}

type packet struct {
	due    time.Time
	data   []byte
	pooled *[readSize]byte
}

// Route gives the round trip of a new connection. It may put either end on a Line.
type Route func(caller, server net.Conn) (net.Conn, net.Conn, time.Duration)

// Serve joins each connection to front with a new one to the address back, and
// holds every byte for half the round trip. The TCP handshake isn't delayed. It
// closes front and all connections when ctx ends.
func Serve(ctx context.Context, front net.Listener, back string, route Route) {
	context.AfterFunc(ctx, func() { front.Close() })
	for {
		near, err := front.Accept()
		if err != nil {
			return
		}
		go func() {
			dialer := net.Dialer{Timeout: 5 * time.Second}
			if far, err := dialer.DialContext(ctx, "tcp", back); err == nil {
				caller, server, roundTrip := route(near, far)
				join(ctx, caller, server, roundTrip/2)
			}
			near.Close()
		}()
	}
}

func join(ctx context.Context, a, b net.Conn, oneWay time.Duration) {
	hangUp := func() { a.Close(); b.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	var both sync.WaitGroup
	both.Go(func() { carry(a, b, oneWay) })
	carry(b, a, oneWay)
	both.Wait()
}

// carry passes on one direction, and then its end.
func carry(from, to net.Conn, oneWay time.Duration) {
	wire := make(chan packet, inFlight)
	go receive(from, wire, oneWay)
	for p := range wire {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			from.Close()
		}
		if p.pooled != nil {
			buffers.Put(p.pooled)
		}
	}
	if c, ok := to.(carried); ok {
		to = c.Conn
	}
	if tcp, ok := to.(*net.TCPConn); ok {
		_ = tcp.CloseWrite()
	} else {
		to.Close()
	}
}

func receive(from net.Conn, wire chan<- packet, oneWay time.Duration) {
	defer close(wire)
	for buffer := buffers.Get().(*[readSize]byte); ; {
		n, err := from.Read(buffer[:])
		switch due := time.Now().Add(oneWay); {
		case n >= readSize/16:
			wire <- packet{due, buffer[:n], buffer}
			buffer = buffers.Get().(*[readSize]byte)
		case n > 0: // copying a little is cheaper than holding a whole buffer
			wire <- packet{due: due, data: bytes.Clone(buffer[:n])}
		}
		if err != nil {
			return
		}
	}
}
