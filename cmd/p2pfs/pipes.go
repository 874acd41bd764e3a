package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
)

// A command that runs a node can't exit while another uses that node. So the other must not wait for a pipe
// meanwhile: the far end may be waiting for that exit, as in `{ p2pfs cat :/a; p2pfs cat :/b; } | p2pfs put - :/c`.

const (
	// stallTime is how long a command with a borrowed node waits for the reader of its stdout.
	stallTime = 2 * time.Second
	// signalTime is how long after the end of stdin a signal may arrive that has also ended its writer.
	signalTime = 50 * time.Millisecond
)

// nodeAction is attached for a command that prints a result.
func nodeAction(run func(*call) error) body {
	return attached(func(c *call) error {
		stdout := os.Stdout
		if info, err := stdout.Stat(); !c.node.Borrowed() || err != nil || info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) == 0 {
			return run(c)
		}
		from, to, err := os.Pipe()
		if err != nil {
			return err
		}
		relayed := make(chan error, 1)
		go func() {
			defer from.Close()
			relayed <- relay(c, stdout, from)
		}()
		os.Stdout = to
		err = run(c)
		os.Stdout = stdout
		_, _ = to.Close(), detach(c) // that fails only for a node of this process
		return cmp.Or(<-relayed, err)
	})
}

// relay is io.Copy, but once a write stalls, it takes all the rest into a spool.
func relay(c *call, to io.Writer, from io.Reader) error {
	for buffer, written := make([]byte, pathfs.MaxIO), make(chan error, 1); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return nil // a pipe only ends
		}
		go func() {
			_, err := to.Write(buffer[:n])
			written <- err
		}()
		select {
		case err := <-written:
			if err != nil {
				return err
			}
		case <-time.After(stallTime):
			return relayBySpool(c, to, from, written)
		}
	}
}

func relayBySpool(c *call, to io.Writer, from io.Reader, written <-chan error) error {
	s, err := newSpool(c)
	if err != nil {
		return err
	}
	defer s.close()
	if _, err := io.Copy(s, from); err != nil {
		return err
	} else if err := <-written; err != nil {
		return err
	}
	_, err = io.Copy(to, s.all())
	return err
}

// spool is a temporary file in the home.
type spool struct{ *os.File }

func newSpool(c *call) (spool, error) {
	f, err := os.CreateTemp(string(c.home), "spool-")
	if err != nil {
		return spool{}, fmt.Errorf("can't make a temporary file: %w", err)
	}
	_ = os.Remove(f.Name()) // on Windows, close does
	return spool{f}, nil
}

func (s spool) all() io.Reader { return io.NewSectionReader(s, 0, 1<<63-1) }

func (s spool) close() { _, _ = s.Close(), os.Remove(s.Name()) }

// readInput calls use with all of an input, once waiting for that keeps no other command from exiting.
func readInput(c *call, input io.Reader, use func(io.Reader) error) error {
	input = interruptible(c.ctx, input)
	if !c.node.Borrowed() {
		return use(input)
	}
	s, err := newSpool(c)
	if err != nil {
		return err
	}
	defer s.close()
	for ended := false; !ended && c.node.Borrowed(); {
		_ = detach(c) // that fails only for a node of this process
		for more := true; more; more = !ended && c.home.Locked() {
			if _, err := io.CopyN(s, input, pathfs.MaxIO); errors.Is(err, io.EOF) {
				ended = true
			} else if err != nil {
				return err
			}
		}
		if err := attach(c); err != nil {
			return err
		}
	}
	return use(io.MultiReader(s.all(), input))
}

// interruptible returns a reader that fails at the end of ctx, even if Ctrl-C has made the input end early.
func interruptible(ctx context.Context, input io.Reader) io.Reader {
	from, to := io.Pipe()
	context.AfterFunc(ctx, func() { to.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.CopyBuffer(to, struct{ io.Reader }{input}, make([]byte, pathfs.MaxIO))
		if err == nil {
			err = syncutil.Sleep(ctx, signalTime)
		}
		to.CloseWithError(err)
	}()
	return from
}
