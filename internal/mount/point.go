package mount

import (
	"context"
	"os"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// Point is a mounted folder.
type Point struct {
	server server
	dir    string
	entry  *mountinfo.Info // nil if the mount table doesn't show it
	// abort ends this connection when written to, and never a later one with
	// its number. It is nil where fusectl isn't mounted.
	abort *os.File

	sealErr error

	unmounting sync.Mutex
	ending     sync.Once
	done       chan struct{}
}

// SealError says why Options.Seal had no effect, or is nil.
func (p *Point) SealError() error { return p.sealErr }

// Gone reports whether the mount has gone, by any means, and its files are released.
func (p *Point) Gone() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Ended returns a channel that is closed once the mount is Gone.
func (p *Point) Ended() <-chan struct{} { return p.done }

// WriteBack has the kernel hand over what programs have changed through memory maps. Windows can't be asked to.
func (p *Point) WriteBack(ctx context.Context) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.server.WriteBack()
	}()
	return syncutil.On(ctx, done)
}

func (p *Point) end() {
	p.ending.Do(func() {
		p.server.Close()
		if p.abort != nil {
			_ = p.abort.Close()
		}
		close(p.done)
	})
}

func (p *Point) goneWithin(limit time.Duration) bool {
	return syncutil.Either(context.Background(), p.done, limit)
}

func errBusy(dir string) error {
	return errs.New(errs.IO, "%q is busy: a program has a file open there or works in it; close that (%s names it) and try again", dir, whoUses)
}
