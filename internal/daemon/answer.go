package daemon

import (
	"context"
	"os"

	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/internal/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

func (d *daemon) running() error {
	if d.life.Err() != nil {
		return errs.New(errs.Interrupted, "the node is stopping: start it again first")
	}
	return nil
}

// Hello names the process.
func (d *daemon) Hello() control.Hello {
	return control.Hello{PID: os.Getpid(), Stopping: d.life.Err() != nil}
}

// Status adds the process's side to the node's status.
func (d *daemon) Status() (control.Status, error) {
	if err := d.running(); err != nil {
		return control.Status{}, err
	}
	s := control.Status{
		Status: d.node.Status(), PID: os.Getpid(), Home: string(d.home.Dir),
		Listen: d.listen, Addrs: []string{}, Mounts: []control.Mount{},
	}
	for _, raw := range d.host.Addrs() {
		if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
			s.Addrs = append(s.Addrs, addr.String())
		}
	}
	for _, m := range d.liveMounts() {
		s.Mounts = append(s.Mounts, m.Mount)
	}
	return s, nil
}

// Invite makes a ticket.
func (d *daemon) Invite(r control.InviteRequest) (string, error) {
	role, err := member.ParseRole(r.Role)
	if err != nil {
		return "", err
	}
	ticket, err := d.host.Invite(role, r.ValidFor)
	if err != nil {
		return "", err
	}
	return ticket.String(), nil
}

// Sync ends early if the node is stopped.
func (d *daemon) Sync(ctx context.Context, progress func(string)) (string, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.life, cancel)()
	warning, err := d.node.Sync(ctx, progress)
	if stopping := d.running(); stopping != nil {
		return "", stopping
	}
	return warning, err
}

// Stop has Run shut the node down, and waits for the outcome.
func (d *daemon) Stop() (string, error) {
	d.end()
	<-d.stopped
	return d.stopWarning, d.stopErr
}
