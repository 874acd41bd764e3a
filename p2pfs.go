// Package p2pfs uses a p2pfs volume from a Go program, with no mount.
//
// [Create], [Join] and [Open] return a [Volume]. It is an [fs.FS], and has the writing calls of [os.Root]. It keeps the
// promises of a close-to-open mount: an open on any machine sees each close that came before it, and locks hold among all machines.
//
// The calls on files fail with an [*fs.PathError], in which [errors.Is] finds [fs.ErrNotExist], [fs.ErrExist],
// [fs.ErrPermission], [fs.ErrInvalid], [fs.ErrClosed] and the errno that a mount would give. What can't be reached is
// [syscall.EIO] within 15 s, and never a missing file. So only the calls that may wait for longer take a context.
package p2pfs

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// Options configures a node that runs in this process, as the flags of `p2pfs serve` do. The home
// remembers them, and a zero field keeps what it has. They don't apply to a node that is running already.
type Options struct {
	// Name is what other members see. The default is the host's name.
	Name string
	// Listen and Announce are multiaddrs, such as /ip4/127.0.0.1/tcp/0. The default is every interface, on port 4737.
	Listen, Announce []string
	// StoreSize is the disk space for replicas, in bytes. With new(int64(0)) the node holds none. The default is half the free space.
	StoreSize *int64
	// Warnings takes the warnings of the node's log, which is in its home. By default nothing is printed.
	Warnings io.Writer
}

// Open returns the volume of a home, which is the folder that holds a node's key and data. An empty home stands for
// that of the p2pfs command. If a node runs there, Open uses it. Otherwise one runs in this process until the
// volume is closed. A home that has no volume gives [fs.ErrNotExist]. opts may be nil, and ctx bounds only this call.
func Open(ctx context.Context, home string, opts *Options) (*Volume, error) {
	return open(ctx, "open", home, opts, func(o *daemon.Options) error {
		o.NoCreate = true
		return nil
	})
}

// Create makes a volume in a home, and opens it. A home that has one gives [fs.ErrExist].
// The volume's recovery key is written to recovery.key in the home, and should be moved off the machine.
func Create(ctx context.Context, home string, opts *Options) (*Volume, error) {
	return open(ctx, "create", home, opts, func(o *daemon.Options) error {
		err := o.Home.CheckHasVolume()
		if err == nil {
			return errs.New(errs.Exist, "the home has a volume already: open it, or choose another home")
		} else if errs.KindOf(err) == errs.NotExist {
			return nil
		}
		return err
	})
}

// Join makes a home a member of the volume that a ticket from `p2pfs invite` is for, and opens it.
// If the home is a member of that volume already, the ticket isn't used, so a program may call Join at each start.
func Join(ctx context.Context, home, ticket string, opts *Options) (*Volume, error) {
	return open(ctx, "join", home, opts, func(o *daemon.Options) error {
		if o.Ticket = ticket; ticket == "" {
			return errs.New(errs.Invalid, "the ticket is empty: get one with `p2pfs invite` on an admin's machine")
		}
		return nil
	})
}

// OpenGuest opens a volume with a ticket from `p2pfs invite --guest`. It needs no home, and leaves nothing on this machine once it is closed.
func OpenGuest(ctx context.Context, ticket string) (*Volume, error) {
	start := daemon.Options{Embedded: true}
	start.Ticket = ticket
	v, err := attach(ctx, start, daemon.Output{})
	return v, explained("open", ".", err)
}

// open finds or starts a home's node. prepare says what a home with no volume is to do.
func open(ctx context.Context, op, dir string, opts *Options, prepare func(*daemon.Options) error) (v *Volume, err error) {
	opts = cmp.Or(opts, &Options{})
	start := daemon.Options{Embedded: true}
	start.Flags = home.Flags{Name: opts.Name, Listen: opts.Listen, Announce: opts.Announce, StoreSize: opts.StoreSize}
	if start.Home, err = home.Find(dir); err == nil {
		err = prepare(&start)
	}
	if err == nil {
		v, err = attach(ctx, start, daemon.Output{Warnings: opts.Warnings})
	}
	return v, explained(op, cmp.Or(string(start.Home), dir), err)
}

func attach(ctx context.Context, start daemon.Options, out daemon.Output) (*Volume, error) {
	node, err := daemon.Attach(ctx, start, out)
	if err != nil {
		return nil, err
	}
	node.Client.Context = background
	view, err := node.Client.Files(ctx, pathfs.Options{})
	if err != nil {
		return nil, errors.Join(err, detach(node))
	}
	return &Volume{view: view, client: node.Client, detach: sync.OnceValue(func() error { return detach(node) })}, nil
}

// lingerTime is how long a node in this process goes on for other programs that use it.
const lingerTime = time.Minute

func detach(node *daemon.Attachment) error {
	ctx, cancel := context.WithTimeout(background, lingerTime)
	defer cancel()
	unsent, err := node.Close(ctx, func(context.Context) {})
	if err == nil && unsent != "" {
		err = errs.New(errs.Unreachable, "%s", unsent)
	}
	return explained("close", ".", err)
}

// Invite returns a ticket with which one more machine can join, as "admin", "writer", "reader" or "storage".
// Only an admin can invite, and its node must be running when the ticket is used.
func (v *Volume) Invite(role string, validFor time.Duration) (ticket string, err error) {
	ticket, err = control.Invite.Ask(v.client, control.InviteRequest{Role: role, ValidFor: validFor}, nil)
	return ticket, explained("invite", ".", err)
}
