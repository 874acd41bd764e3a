package control

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// Server owns a home's socket.
type Server struct {
	path     string
	listener net.Listener
	mux      *http.ServeMux
	http     http.Server
}

// Listen makes the socket. Callers wait there until Serve. Since the home is
// locked, a socket that is there already belongs to a dead node.
func Listen(h *home.Home) (*Server, error) {
	s := &Server{path: h.Socket(), mux: http.NewServeMux(), http: http.Server{ReadHeaderTimeout: quickTimeout, IdleTimeout: quickTimeout}}
	_ = os.Remove(s.path)
	var err error
	if s.listener, err = listen(h.Dir); err != nil {
		return nil, fmt.Errorf("can't make the control socket (%w): choose a --home on a local disk", err)
	}
	return s, nil
}

// Serve starts answering the routes that have been given to Handle.
func (s *Server) Serve() {
	s.http.Handler = s.mux
	go func() { _ = s.http.Serve(s.listener) }()
}

// Close lets the replies under way finish, and removes the socket.
func (s *Server) Close() {
	_ = os.Remove(s.path)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _, _ = s.http.Shutdown(ctx), s.http.Close(), s.listener.Close()
}

// Handler answers a route. Handlers are called concurrently. The context ends when the caller goes.
type Handler[In, Out any] = func(ctx context.Context, in In, progress Progress) (Out, error)

// Handle has s answer the route. It must come before Serve.
func (r Route[In, Out]) Handle(s *Server, answer Handler[In, Out]) {
	s.mux.HandleFunc("POST /v1/"+r.name, func(w http.ResponseWriter, request *http.Request) {
		var mu sync.Mutex
		conn := http.NewResponseController(w)
		send := func(e event) {
			mu.Lock()
			defer mu.Unlock()
			// An error means that the caller has gone, which ends the request's context.
			_, _, _ = conn.SetWriteDeadline(time.Now().Add(quickTimeout)), json.NewEncoder(w).Encode(e), conn.Flush()
		}
		var result []byte
		in, err := readRequest[In](w, request)
		if err == nil {
			result, err = r.run(request.Context(), answer, in, send)
		}
		if err != nil {
			send(event{Error: err.Error(), Kind: errs.KindOf(err)})
			return
		}
		send(event{Result: result})
	})
}

func readRequest[In any](w http.ResponseWriter, request *http.Request) (in In, err error) {
	conn := http.NewResponseController(w)
	_ = conn.SetReadDeadline(time.Now().Add(quickTimeout))
	err = json.NewDecoder(http.MaxBytesReader(w, request.Body, maxRequest)).Decode(&in)
	if _ = conn.SetReadDeadline(time.Time{}); err != nil {
		return in, errs.New(errs.Invalid, "the node can't read the request (%w): restart it with this p2pfs", err)
	}
	return in, nil
}

// run returns the answer in JSON, and sends progress and signs of life until then.
func (r Route[In, Out]) run(ctx context.Context, answer Handler[In, Out], in In, send func(event)) ([]byte, error) {
	alive := syncutil.NewGroup()
	defer alive.Stop()
	alive.Go(func(ctx context.Context) {
		for r.timeout == 0 && syncutil.Sleep(ctx, aliveEvery) == nil {
			send(event{})
		}
	})
	out, err := answer(ctx, in, func(line string) { send(event{Progress: line}) })
	if err != nil {
		return nil, err
	}
	return json.Marshal(out)
}
