package daemon

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"p2pfs/internal/errs"
)

const (
	sendTimeout = 10 * time.Second // for the journal, when stopping
	stopTimeout = 45 * time.Second // for all of stopping; less than a command waits
)

// shutDown ends in time even if some part doesn't: the store is safe against a sudden exit.
func (d *daemon) shutDown() (unsent int, err error) {
	type outcome struct {
		unsent int
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		unmounting := d.mounts.unmountAll()
		unsent, err := d.closeNode(sendTimeout)
		done <- outcome{unsent, cmp.Or(err, unmounting)}
	}()
	select {
	case o := <-done:
		return o.unsent, o.err
	case <-time.After(stopTimeout):
		return 0, errs.New(errs.IO, "the node didn't stop within %v and gave up; files that were closed are safe: see %s",
			stopTimeout, d.home.LogFile())
	}
}

// stopWarning says what a node that has stopped has left unsent, if anything.
func (d *daemon) stopWarning() string {
	if d.unsent == 0 || d.guest != nil {
		return ""
	}
	return fmt.Sprintf("%d of this node's changes haven't reached enough other members. "+
		"They stay in its journal, and are sent when it runs again.", d.unsent)
}

// closeNode closes as much as was opened.
func (d *daemon) closeNode(sending time.Duration) (unsent int, err error) {
	d.background.Wait()
	d.page.close()
	if d.gateway != nil {
		d.gateway.Close()
	}
	if d.clients != nil {
		d.clients.Stop()
	}
	if d.metrics != nil {
		d.metrics.Close()
	}
	if d.node != nil {
		ctx, cancel := context.WithTimeout(context.Background(), sending)
		defer cancel()
		unsent, err = d.node.Close(ctx)
	}
	if d.net != nil {
		if err := d.net.Close(); err != nil {
			d.log.Info("closing the network", "err", err)
		}
	}
	if d.store != nil {
		err = cmp.Or(err, d.store.Close())
	}
	return unsent, err
}
