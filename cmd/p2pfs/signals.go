package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// interruption is the error of a command that a signal has ended.
type interruption struct{ signal syscall.Signal }

func (interruption) Error() string { return "interrupted" }

// untilSignal returns a context that the next signal ends, with an interruption as its cause. Until stop, no signal ends the process.
func untilSignal() (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	for _, each := range []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(each) { // as under nohup
			signal.Notify(signals, each)
		}
	}
	// With a handler, a write to a closed pipe fails instead.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	go func() {
		select {
		case got := <-signals:
			cancel(interruption{got.(syscall.Signal)})
		case <-ctx.Done():
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		cancel(nil)
	}
}

// exitIfInterrupted ends the process as a signal or a closed pipe would have, had it not cleaned up first. So a shell's loop ends too.
func exitIfInterrupted(err error) {
	const bySignal = 128
	if i, ok := errors.AsType[interruption](err); ok {
		if self, err := os.FindProcess(os.Getpid()); err == nil && self.Signal(i.signal) == nil {
			time.Sleep(time.Second)
		}
		os.Exit(bySignal + int(i.signal))
	} else if errors.Is(err, syscall.EPIPE) {
		os.Exit(bySignal + int(syscall.SIGPIPE))
	}
}
