package pathfs

import (
	"bufio"
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/wire"
)

// Dial returns a view of the volume whose node runs Serve at the other end of a connection, which it takes over.
// Once the node has gone, or has been silent for 12 s, every call fails with errs.Unreachable. A cancelled
// call waits for the node's answer, so that it never takes effect after it has returned.
func Dial(ctx context.Context, conn net.Conn, opts Options) (*FS, error) {
	c := &client{out: newFrameWriter(conn), slots: make(chan struct{}, maxCalls), work: syncutil.NewGroup(), calls: map[uint64]*pending{}}
	c.work.Go(c.receive)
	c.work.Go(c.watch)
	return start(ctx, c, opts)
}

// client is the backend in any other process than the node's.
type client struct {
	out   frameWriter
	slots chan struct{} // one for each call under way
	work  *syncutil.Group
	heard atomic.Bool

	mu    sync.Mutex
	calls map[uint64]*pending
	last  uint64
	ended error // why the connection has ended
}

type pending struct {
	into  []byte
	reply reply
	done  chan struct{}
}

func (c *client) call(ctx context.Context, r *request) (reply, error) {
	message := wire.Encode(r)
	if len(message) > maxMessage {
		return reply{}, errs.ValueTooBig
	}
	if !r.Wait {
		select {
		case c.slots <- struct{}{}:
			defer func() { <-c.slots }()
		case <-ctx.Done():
			return reply{}, ctx.Err()
		}
	}
	p := &pending{into: r.into, done: make(chan struct{})}
	c.mu.Lock()
	c.last++
	id, err := c.last, c.ended
	if err == nil {
		c.calls[id] = p
	}
	if c.mu.Unlock(); err != nil {
		return reply{}, err
	}
	if c.out.send(id, message, r.data); syncutil.On(ctx, p.done) != nil {
		c.out.send(id, nil, nil)
		<-p.done
	}
	return p.reply, p.reply.Failure.err()
}

// receive hands out the replies, and at the end fails the calls that have none. Only it writes to their buffers.
func (c *client) receive(context.Context) {
	in := bufio.NewReader(c.out.conn)
	var err error
	for err == nil {
		err = c.receiveOne(in)
	}
	c.end(errs.New(errs.Unreachable, "the connection to the node has ended (%s): it may have stopped", err.Error()))
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, p := range c.calls {
		p.reply = reply{Failure: failureOf(c.ended)}
		close(p.done)
		delete(c.calls, id)
	}
}

func (c *client) receiveOne(in io.Reader) error {
	id, message, size, err := readFrame(in)
	if c.heard.Store(true); err != nil || len(message) == 0 {
		return err
	}
	c.mu.Lock()
	p := c.calls[id]
	c.mu.Unlock()
	if p == nil || p.into != nil && size > len(p.into) {
		return errs.New(errs.Corrupt, "a reply that wasn't asked for")
	}
	if err := wire.Decode(message, &p.reply); err != nil {
		return err
	}
	if p.into == nil {
		p.into = make([]byte, size)
	}
	p.reply.data = p.into[:size]
	if _, err := io.ReadFull(in, p.reply.data); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.calls, id)
	close(p.done)
	return nil
}

// watch ends the connection if calls wait for a silent node. It counts its own ticks, so a pause of this process is no silence.
func (c *client) watch(ctx context.Context) {
	const tick = time.Second
	for silence := time.Duration(0); syncutil.Sleep(ctx, tick) == nil; {
		c.mu.Lock()
		waiting, ended := len(c.calls) > 0, c.ended != nil
		c.mu.Unlock()
		if silence += tick; c.heard.Swap(false) || !waiting {
			silence = 0
		}
		if ended || silence >= silenceLimit {
			c.end(errs.New(errs.Unreachable, "the node has been silent for %v", silenceLimit))
			return
		}
	}
}

// end closes the connection. The first reason counts.
func (c *client) end(why error) {
	c.mu.Lock()
	if c.ended == nil {
		c.ended = why
	}
	c.mu.Unlock()
	_ = c.out.conn.Close()
}

func (c *client) close() {
	c.end(errClosed)
	c.work.Stop()
}
