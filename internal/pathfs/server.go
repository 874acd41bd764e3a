package pathfs

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
	"p2pfs/internal/wire"
)

// Serve answers a Dial until the client goes or ctx ends. It then closes the connection and all that the client had open, as a
// kernel does for a process that dies: drafts are dropped, files are published, and locks are released.
// The client chooses its User, so only the node's own user may be able to connect.
func Serve(ctx context.Context, conn net.Conn, volume func() (*vfs.Volume, error)) {
	s := &server{
		session: newSession(volume), out: newFrameWriter(conn), slots: make(chan struct{}, maxCalls),
		work: syncutil.NewGroup(), calls: map[uint64]context.CancelFunc{},
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s.work.Go(s.signalLife)
	for in := bufio.NewReader(conn); s.receive(in) == nil; {
	}
	_ = conn.Close()
	s.work.Stop()
	s.session.close()
}

// server is the node's end of one connection.
type server struct {
	session *session
	out     frameWriter
	slots   chan struct{} // one for each call under way; only one for each open file can wait for a lock
	work    *syncutil.Group

	mu    sync.Mutex
	calls map[uint64]context.CancelFunc
}

// receive reads a frame, and starts its call.
func (s *server) receive(in io.Reader) error {
	id, message, size, err := readFrame(in)
	if err != nil {
		return err
	} else if len(message) == 0 {
		s.cancel(id)
		return nil
	}
	r := new(request)
	if err := wire.Decode(message, r); err != nil {
		return err
	}
	if r.Op == opRead && (r.Count < 0 || r.Count > MaxIO || size > 0) || r.Wait && (r.Op != opLock || size > 0) || len(r.Files) > batchFiles {
		return errs.Invalid
	}
	if !r.Wait {
		s.slots <- struct{}{}
	}
	buffer := buffers.Get(size)[:size]
	if _, err := io.ReadFull(in, buffer); err != nil {
		return err
	}
	if r.data = buffer; r.Op == opRead {
		buffer = buffers.Get(r.Count)[:r.Count]
		r.into = buffer
	}
	ctx, cancel := context.WithCancel(s.work.Context())
	s.mu.Lock()
	s.calls[id] = cancel
	s.mu.Unlock()
	s.work.Go(func(context.Context) {
		out := s.answer(ctx, r)
		s.cancel(id)
		s.mu.Lock()
		delete(s.calls, id)
		s.mu.Unlock()
		s.out.send(id, wire.Encode(out), out.data)
		if buffers.Put(buffer); !r.Wait {
			<-s.slots
		}
	})
	return nil
}

func (s *server) answer(ctx context.Context, r *request) (out reply) {
	defer func() {
		if cause := recover(); cause != nil {
			slog.Error("a request panicked", "op", r.Op, "cause", cause, "stack", string(debug.Stack()))
			out = reply{Failure: failureOf(errs.IO)}
		}
	}()
	out, err := s.session.call(ctx, r)
	out.Failure = failureOf(err)
	return out
}

func (s *server) cancel(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel := s.calls[id]; cancel != nil {
		cancel()
	}
}

func (s *server) signalLife(ctx context.Context) {
	for syncutil.Sleep(ctx, aliveEvery) == nil {
		s.mu.Lock()
		busy := len(s.calls) > 0
		if s.mu.Unlock(); busy {
			s.out.send(0, nil, nil)
		}
	}
}
