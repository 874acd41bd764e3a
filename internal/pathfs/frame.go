package pathfs

import (
	"encoding/binary"
	"io"
	"net"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// A connection carries frames: a call's number, the lengths of a message and of bulk data, and then those two.
// The message is a request or a reply in CBOR. A frame without one cancels the call, or from the node is a sign of life.

// Limits of a connection.
const (
	maxMessage = 4 << 20 // bytes
	// maxCalls is how many calls are under way at a time, besides those that wait for a lock. Others wait for their turn.
	maxCalls = 32
	// A node that has calls under way gives a sign of life so often, and a client gives up after so long without one.
	aliveEvery, silenceLimit = 2 * time.Second, 12 * time.Second

	headSize = 16
)

// frameWriter writes whole frames. It is safe for concurrent use.
type frameWriter struct {
	conn net.Conn
	turn chan struct{}
}

func newFrameWriter(conn net.Conn) frameWriter { return frameWriter{conn, make(chan struct{}, 1)} }

// send closes the connection if it fails, so its reader meets the error.
func (w frameWriter) send(call uint64, message, data []byte) {
	head := binary.BigEndian.AppendUint64(make([]byte, 0, headSize), call)
	head = binary.BigEndian.AppendUint32(head, uint32(len(message)))
	parts := net.Buffers{binary.BigEndian.AppendUint32(head, uint32(len(data)))}
	for _, part := range [][]byte{message, data} {
		if len(part) > 0 {
			parts = append(parts, part)
		}
	}
	w.turn <- struct{}{}
	defer func() { <-w.turn }()
	if _, err := parts.WriteTo(w.conn); err != nil {
		_ = w.conn.Close()
	}
}

// readFrame reads a frame up to its bulk data, whose size it returns.
func readFrame(from io.Reader) (call uint64, message []byte, size int, err error) {
	var head [headSize]byte
	if _, err := io.ReadFull(from, head[:]); err != nil {
		return 0, nil, 0, err
	}
	length, bulk := binary.BigEndian.Uint32(head[8:]), binary.BigEndian.Uint32(head[12:])
	if length > maxMessage || bulk > MaxIO || length == 0 && bulk > 0 {
		return 0, nil, 0, errs.New(errs.Corrupt, "malformed frame")
	}
	message = make([]byte, length)
	_, err = io.ReadFull(from, message)
	return binary.BigEndian.Uint64(head[:]), message, int(bulk), err
}

// timed is a value with its times beside it, since CBOR's own forms of a time lose either its nanoseconds or its far years.
type timed[T any] struct {
	_     struct{} `cbor:",toarray"`
	Rest  *T
	Times [3][2]int64
}

func encodeTimed[T any](rest T, times ...time.Time) ([]byte, error) {
	out := timed[T]{Rest: &rest}
	for i, t := range times {
		out.Times[i] = [2]int64{t.Unix(), int64(t.Nanosecond())}
	}
	return wire.Encode(out), nil
}

func decodeTimed[T any](data []byte, rest *T, times ...*time.Time) error {
	in := timed[T]{Rest: rest}
	err := wire.Decode(data, &in)
	for i, t := range times {
		if *t = time.Unix(in.Times[i][0], in.Times[i][1]); t.IsZero() {
			*t = time.Time{}
		}
	}
	return err
}

// These have the fields of their namesakes, and no methods.
type (
	plainInfo    Info
	plainChange  Change
	plainOptions Options
)

// MarshalCBOR is for a connection.
func (i Info) MarshalCBOR() ([]byte, error) {
	return encodeTimed(plainInfo(i), i.Atime, i.Mtime, i.Ctime)
}

// UnmarshalCBOR is for a connection.
func (i *Info) UnmarshalCBOR(data []byte) error {
	return decodeTimed(data, (*plainInfo)(i), &i.Atime, &i.Mtime, &i.Ctime)
}

// MarshalCBOR is for a connection.
func (c Change) MarshalCBOR() ([]byte, error) { return encodeTimed(plainChange(c), c.Atime, c.Mtime) }

// UnmarshalCBOR is for a connection.
func (c *Change) UnmarshalCBOR(data []byte) error {
	return decodeTimed(data, (*plainChange)(c), &c.Atime, &c.Mtime)
}

// MarshalCBOR is for a connection.
func (o Options) MarshalCBOR() ([]byte, error) {
	at := o.At.Time
	o.At.Time = time.Time{}
	return encodeTimed(plainOptions(o), at)
}

// UnmarshalCBOR is for a connection.
func (o *Options) UnmarshalCBOR(data []byte) error {
	return decodeTimed(data, (*plainOptions)(o), &o.At.Time)
}

type sentResult struct {
	_       struct{} `cbor:",toarray"`
	Info    Info
	Failure *failure
}

// MarshalCBOR is for a connection.
func (r Result) MarshalCBOR() ([]byte, error) {
	return wire.Encode(sentResult{Info: r.Info, Failure: failureOf(r.Err)}), nil
}

// UnmarshalCBOR is for a connection.
func (r *Result) UnmarshalCBOR(data []byte) error {
	var in sentResult
	err := wire.Decode(data, &in)
	r.Info, r.Err = in.Info, in.Failure.err()
	return err
}
