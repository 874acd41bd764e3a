package delay

import (
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestConnectionsShareALine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var line Line
		line.Limit(1e6)
		var all sync.WaitGroup
		start := time.Now()
		for range 3 {
			from, to := net.Pipe()
			go func() { _, _ = from.Write(make([]byte, 1e6)); from.Close() }()
			all.Go(func() {
				n, _ := io.Copy(io.Discard, line.Carry(to))
				if took := time.Since(start); n != 1e6 || took < 2900*time.Millisecond || took > 3*time.Second {
					t.Errorf("%d bytes took %v of virtual time", n, took)
				}
			})
		}
		all.Wait()
	})
}
