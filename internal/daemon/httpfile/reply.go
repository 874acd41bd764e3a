package httpfile

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"
)

const (
	// holdBack is how many bytes of a stream wait for the rest, so that a failure among them can still change the status.
	holdBack = 2 << 20
	// Each piece of so many bytes must leave within stallTimeout. A browser may be asking where to save.
	piece        = 256 << 10
	stallTimeout = 5 * time.Minute
)

// reply puts off the status until more than room bytes have been written.
type reply struct {
	http.ResponseWriter
	ctx          context.Context
	status, room int
	held         []byte
	begun        bool
}

func (r *reply) WriteHeader(status int) { r.status = status }

func (r *reply) Write(p []byte) (int, error) {
	if !r.begun && len(r.held)+len(p) <= r.room {
		r.held = append(r.held, p...)
		return len(p), nil
	}
	err := r.begin()
	if err == nil {
		err = r.send(p)
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (r *reply) begin() error {
	if r.begun {
		return nil
	}
	held := r.held
	r.begun, r.held = true, nil
	r.ResponseWriter.WriteHeader(r.status)
	return r.send(held)
}

func (r *reply) send(p []byte) error {
	for part := range slices.Chunk(p, piece) {
		if err := r.ctx.Err(); err != nil {
			return err
		}
		_ = http.NewResponseController(r.ResponseWriter).SetWriteDeadline(time.Now().Add(stallTimeout))
		if _, err := r.ResponseWriter.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// finish returns a failure that can still be answered. After any other it cuts the connection, so that no client takes a part for the whole.
func (r *reply) finish(err error) error {
	if err != nil && !r.begun {
		for _, name := range []string{"Content-Disposition", "Content-Length", "Content-Range", "Content-Type", "ETag", "Last-Modified"} {
			r.Header().Del(name)
		}
		return err
	}
	if err != nil || r.begin() != nil {
		panic(http.ErrAbortHandler)
	}
	return nil
}

// Stream answers with what write produces. It returns the error of write if nothing has been sent yet, and else cuts the connection.
func Stream(w http.ResponseWriter, r *http.Request, status int, write func(io.Writer) error) error {
	out := &reply{ResponseWriter: w, ctx: r.Context(), status: status, room: holdBack}
	buffered := bufio.NewWriterSize(out, 32<<10)
	err := write(buffered)
	if err == nil {
		err = buffered.Flush()
	}
	if !out.begun {
		w.Header().Set("Content-Length", strconv.Itoa(len(out.held)))
	}
	return out.finish(err)
}
