package main

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/mattn/go-isatty"

	"p2pfs/internal/syncutil"
)

const redrawEvery = 200 * time.Millisecond

// progress is a line on stderr that is drawn again and again, if that is a terminal.
type progress struct {
	work *syncutil.Group

	mu    sync.Mutex
	width int // of what is on the line
}

func startProgress(line func() string) *progress {
	p := &progress{work: syncutil.NewGroup()}
	p.work.Go(func(ctx context.Context) {
		for isatty.IsTerminal(os.Stderr.Fd()) && syncutil.Sleep(ctx, redrawEvery) == nil {
			text := line()
			p.mu.Lock()
			fmt.Fprintf(os.Stderr, "\r%-*s", p.width, text)
			p.width = max(p.width, len(text))
			p.mu.Unlock()
		}
	})
	return p
}

// aside clears the line, so that write can use stderr.
func (p *progress) aside(write func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.width > 0 {
		fmt.Fprintf(os.Stderr, "\r%*s\r", p.width, "")
	}
	p.width = 0
	write()
}

func (p *progress) stop() {
	p.work.Stop()
	p.aside(func() {})
}
