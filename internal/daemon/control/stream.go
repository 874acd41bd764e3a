package control

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// StreamRoute is an operation whose reply is any number of items, for as long as its caller stays.
type StreamRoute[In, Item any] struct{ name string }

// StreamHandler opens a stream, and returns the function that waits for each item. The context ends when the caller goes.
type StreamHandler[In, Item any] = func(ctx context.Context, in In, progress Progress) (next func() (Item, error), err error)

// Handle has s answer the route. It must come before Serve. The first Result of a reply is empty, and says that the stream is open.
func (r StreamRoute[In, Item]) Handle(s *Server, open StreamHandler[In, Item]) {
	s.mux.HandleFunc("POST /v1/"+r.name, func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithCancel(request.Context())
		var mu sync.Mutex
		send := func(e event) {
			mu.Lock()
			defer mu.Unlock()
			// A caller may read as slowly as it likes, so there is no deadline. The handler limits what queues up.
			if json.NewEncoder(w).Encode(e) != nil || http.NewResponseController(w).Flush() != nil {
				cancel()
			}
		}
		var alive sync.WaitGroup
		defer alive.Wait()
		defer cancel()
		var next func() (Item, error)
		in, err := readRequest[In](w, request)
		if err == nil {
			alive.Go(func() {
				for syncutil.Sleep(ctx, aliveEvery) == nil {
					send(event{})
				}
			})
			next, err = open(ctx, in, func(line string) { send(event{Progress: line}) })
		}
		for result := []byte("{}"); err == nil; {
			send(event{Result: result})
			var item Item
			if item, err = next(); err == nil {
				result, err = json.Marshal(item)
			}
		}
		send(event{Error: err.Error(), Kind: errs.KindOf(err)})
	})
}

// Stream is the items of one reply. Next is for one goroutine, and Close for any.
type Stream[Item any] struct {
	client *Client
	ctx    context.Context
	cancel context.CancelCauseFunc
	lines  *json.Decoder
	err    error
}

// Open makes the request, and returns once the node has accepted it. The stream ends with ctx, or with Close. progress may be nil.
func (r StreamRoute[In, Item]) Open(ctx context.Context, c *Client, in In, progress Progress) (*Stream[Item], error) {
	s := &Stream[Item]{client: c}
	s.ctx, s.cancel = context.WithCancelCause(ctx)
	giveUp := time.AfterFunc(slowTimeout, func() { s.cancel(c.errSilent()) })
	body, err := c.request(s.ctx, r.name, in)
	if giveUp.Stop(); err != nil {
		return nil, s.fail(err)
	}
	context.AfterFunc(s.ctx, func() { _ = body.Close() })
	s.lines = json.NewDecoder(body)
	if _, err := s.result(progress); err != nil {
		return nil, err
	}
	return s, nil
}

// Next waits for the next item. Once it has failed, it always does.
func (s *Stream[Item]) Next() (item Item, err error) {
	result, err := s.result(nil)
	if err != nil {
		return item, err
	}
	return item, json.Unmarshal(result, &item)
}

// Close ends the stream. Next then fails with io.EOF.
func (s *Stream[Item]) Close() { s.cancel(io.EOF) }

func (s *Stream[Item]) result(progress Progress) (json.RawMessage, error) {
	for s.err == nil {
		var e event
		giveUp := time.AfterFunc(slowTimeout, func() { s.cancel(s.client.errSilent()) })
		err := s.lines.Decode(&e)
		switch giveUp.Stop(); {
		case err != nil || s.ctx.Err() != nil:
			s.err = s.fail(err)
		case e.Error != "":
			s.err = errs.New(e.Kind, "%s", e.Error)
			s.Close()
		case e.Result != nil:
			return e.Result, nil
		case e.Progress != "" && progress != nil:
			progress(e.Progress)
		}
	}
	return nil, s.err
}

// fail ends the stream, and returns why it has ended.
func (s *Stream[Item]) fail(err error) error {
	s.cancel(s.client.errBroken(err))
	return context.Cause(s.ctx)
}
