package main

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const progressEvery = 3 * time.Second

// showProgress prints the latest doing now and then, so a short run prints
// nothing. Call it outside virtual time; doing may be called inside.
func showProgress(to io.Writer) (doing func(what string), stop func()) {
	var latest atomic.Pointer[string]
	var printer sync.WaitGroup
	start, tick, done := time.Now(), time.NewTicker(progressEvery), make(chan struct{})
	printer.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-tick.C:
				if what := latest.Load(); what != nil {
					fmt.Fprintf(to, "%4.0fs  %s\n", time.Since(start).Seconds(), *what)
				}
			}
		}
	})
	return func(what string) { latest.Store(&what) }, func() {
		tick.Stop()
		close(done)
		printer.Wait()
	}
}
