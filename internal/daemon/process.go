package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/ui"
)

// These answer the requests about the node's process.

func (d *daemon) hello(context.Context, control.None, control.Progress) (control.Hello, error) {
	hello := control.Hello{PID: os.Getpid(), Stopping: d.life.Err() != nil, Temporary: d.holds != nil}
	hello.Degraded = !hello.Stopping && d.node.DHT.Health().Degraded
	return hello, nil
}

// status adds the process's side to the node's status.
func (d *daemon) status(ctx context.Context, _ control.None, _ control.Progress) (control.Status, error) {
	if err := checkRunning(d.life); err != nil {
		return control.Status{}, err
	}
	d.declareKey(ctx)
	s := control.Status{
		Status: d.node.Status(), PID: os.Getpid(), Home: string(d.home.Dir),
		Leases: *d.flags.Leases, Listen: d.listen, Addrs: d.net.announced(), Mounts: []control.Mount{},
	}
	if d.metrics != nil {
		s.Metrics = d.metrics.URL()
	}
	if s.WebDAV = d.gateway.Status(); s.WebDAV != nil && s.WebDAV.Error != "" {
		s.Advice = append(s.Advice, "WebDAV isn't running, and share links don't work: "+s.WebDAV.Error+".")
	}
	d.net.addRoutes(s.Members)
	for _, m := range d.mounts.live() {
		s.Mounts = append(s.Mounts, m.Mount)
	}
	return s, nil
}

// mount refuses a command line that asks for another volume, role or flags than the running node has.
func (d *daemon) mount(_ context.Context, r control.MountRequest, _ control.Progress) (note string, err error) {
	if d.holds != nil {
		return "", ErrTemporary
	}
	ticket, err := parseTicket(r.Ticket)
	if err != nil {
		return "", err
	}
	dir, self := d.home.Dir, d.member()
	if err := cmp.Or(checkTicket(dir, d.roster.Volume().String(), ticket), checkRole(dir, self, ticket), checkSameFlags(d.flags, d.listen, r.Flags)); err != nil {
		return "", err
	}
	return d.mounts.add(d.node, self.Role, r)
}

func (d *daemon) pause(ctx context.Context, _ control.None, _ control.Progress) (note string, err error) {
	if err := d.node.Pause(ctx); err != nil {
		return "", err
	}
	d.net.SetPaused(true)
	d.log.Info("paused")
	if d.roster.Settings().Strict {
		return "Paused until `p2pfs resume`. This volume is strict, so whatever needs other members fails meanwhile.", nil
	}
	return "Paused until `p2pfs resume`. Changes wait on this machine, and merge then.", nil
}

func (d *daemon) resume(context.Context, control.None, control.Progress) (note string, err error) {
	if err := d.node.Resume(); err != nil {
		return "", err
	}
	d.net.SetPaused(false)
	d.log.Info("resumed")
	return "Resumed. `p2pfs sync` waits until all changes are sent.", nil
}

func (d *daemon) sync(ctx context.Context, timeout time.Duration, progress control.Progress) (warning string, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for _, m := range d.mounts.live() {
		if err := m.point.WriteBack(ctx); err != nil {
			return "", fmt.Errorf("can't save what has been written to memory maps in %s: %w", m.Dir, err)
		}
	}
	warning, err = d.node.Sync(ctx, progress)
	return warning, cmp.Or(err, checkRunning(d.life)) // the node takes a stop for the timeout, at which it may only warn
}

func (d *daemon) openPage(context.Context, control.None, control.Progress) (url string, err error) {
	if d.holds != nil {
		return "", ErrTemporary
	}
	return d.page.open(d.life, d.node, ui.Process{Status: d.status, Invite: d.net.invite, Gateway: d.gateway}, d.log)
}

func (d *daemon) closePage(context.Context, control.None, control.Progress) (wasOpen bool, err error) {
	return d.page.close(), nil
}

// stop has the instance shut the node down, and waits for the outcome.
func (d *daemon) stop(context.Context, control.None, control.Progress) (warning string, err error) {
	d.stopAsked.Store(true)
	d.end()
	<-d.stopped
	return d.stopWarning(), d.stopErr
}
