package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/syncutil"
)

// attachTimeout is for how long a command goes on trying while others start and stop the home's node.
const attachTimeout = time.Minute

// Attachment is the use of a node by a command, or by a Go program.
type Attachment struct {
	Client   *control.Client
	instance *Instance // if the node runs in this process
	release  func()    // if it runs in another command's
}

// Attach finds the node of opts.Home, or runs a temporary one in this process, whose log and memory limit are then the node's,
// unless opts.Embedded is set. With no home, it runs a guest. ctx bounds the start, and the client's requests.
func Attach(ctx context.Context, opts Options, out Output) (a *Attachment, err error) {
	if opts.temporary = true; !opts.Embedded {
		limitMemory()
	}
	for deadline, again := time.Now().Add(attachTimeout), true; again && time.Now().Before(deadline); {
		if a, again, err = tryAttach(ctx, opts, out); err == nil {
			a.Client.Context = ctx
			return a, nil
		} else if ctx.Err() != nil {
			break
		}
	}
	return nil, err
}

// tryAttach says to try again if another command has just started or stopped a node.
func tryAttach(ctx context.Context, opts Options, out Output) (a *Attachment, again bool, err error) {
	a, err = new(Attachment), control.ErrNoNode
	if opts.Home != "" {
		a.Client, err = control.Connect(opts.Home)
	}
	if err == nil && opts.Ticket != "" {
		err = checkRunningVolume(a.Client, opts)
	}
	if err == nil && a.Client.Temporary {
		a.release, err = a.Client.Hold()
		return a, err != nil, err
	} else if !errors.Is(err, control.ErrNoNode) {
		return a, false, err
	}
	if opts.Embedded {
		a.instance, err = Start(ctx, opts, out)
	} else {
		a.instance, err = launch(ctx, opts, out, nil, logAsProcess)
	}
	if err != nil {
		return nil, errors.Is(err, home.ErrInUse), err
	}
	if a.Client, err = control.Connect(a.instance.Home()); err != nil {
		_, _ = a.instance.Close() // nothing was written
	}
	return a, false, err
}

// checkRunningVolume refuses a ticket for another volume than the running node's.
func checkRunningVolume(client *control.Client, opts Options) error {
	ticket, err := parseTicket(opts.Ticket)
	if err != nil {
		return err
	}
	status, err := control.GetStatus.Ask(client, control.None{}, nil)
	if err != nil {
		return err
	}
	return cmp.Or(checkKindOfTicket(opts.Home, ticket), checkTicket(opts.Home, status.Volume, ticket))
}

// Borrowed reports whether the node runs in the process of another command, which can't exit before this one's Close.
func (a *Attachment) Borrowed() bool { return a.release != nil }

// Close lets go of the node. One that runs in this process stops once no other command uses it, or at the end of ctx.
// If it has to wait for those, Close calls waiting first, whose context ends with the wait. The warning is of changes that are left unsent.
func (a *Attachment) Close(ctx context.Context, waiting func(context.Context)) (warning string, err error) {
	if a.release != nil {
		a.release()
	}
	if a.instance == nil {
		return "", nil
	}
	d := a.instance.d
	if d.holds.drop(d.end) {
		defer context.AfterFunc(ctx, d.end)()
		waiting(d.life)
		_ = syncutil.On(ctx, d.life.Done())
	}
	_, err = a.instance.Close()
	return d.stopWarning(), err
}
