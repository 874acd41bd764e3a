package daemon

import (
	"context"
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/node/status"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

const storeCheckEvery = 2 * time.Second

// Instance is a node that runs inside this process. It is safe for concurrent use.
type Instance struct {
	d        *daemon
	closers  []func()               // for the home, its log and its socket
	remounts []control.MountRequest // the mounts that it had when it stopped
	closed   chan struct{}          // once the home is free
}

// Start runs a node inside this process, and returns once that serves files and its control socket. It handles no
// signal, changes no setting of the process, and speaks only to out, which may be the zero Output. ctx bounds only the start.
//
// A home that has no volume joins the one of opts.Ticket, or without a ticket makes one, unless opts.NoCreate is set.
// With no opts.Home the ticket must be a guest's, and the node has a temporary home, which goes when it stops.
func Start(ctx context.Context, opts Options, out Output) (*Instance, error) {
	return launch(ctx, opts, out, nil, func(*slog.Logger, *home.Log) {})
}

// launch is Start, with the mounts of an earlier instance. useLog gets the log before anything is written to it.
func launch(ctx context.Context, opts Options, out Output, remounts []control.MountRequest, useLog func(*slog.Logger, *home.Log)) (*Instance, error) {
	d := &daemon{out: out.orSilent(), stopped: make(chan struct{})}
	d.life, d.end = context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, d.end)()
	if opts.temporary {
		d.holds = new(holds)
	}
	i := &Instance{d: d, closed: make(chan struct{})}
	if err := i.open(opts, useLog); err != nil {
		i.release()
		return nil, err
	}
	for _, r := range remounts {
		if _, err := d.mount(d.life, r, nil); err != nil {
			d.log.Error("can't mount again", "dir", r.Dir, "err", err)
		}
	}
	d.gateway = gateway.Open(gateway.Config{
		Volume: d.node.Volume, ReadOnly: d.member().Role < member.Writer, Settings: d.home.WebDAV(), Links: d.home.Links(), Log: d.log,
	})
	d.route()
	d.server.Serve()
	if d.metrics != nil {
		d.metrics.Serve(d.node, d.log)
	}
	d.out.Ready()
	go i.run()
	return i, nil
}

func (i *Instance) open(opts Options, useLog func(*slog.Logger, *home.Log)) error {
	d := i.d
	ticket, err := parseTicket(opts.Ticket)
	if err == nil {
		err = checkKindOfTicket(opts.Home, ticket)
	}
	if err == nil && opts.Home == "" {
		d.guest = new(ticket.Key())
		if opts.Home, err = home.NewGuest(d.guest.ID()); err == nil {
			i.closers = append(i.closers, opts.Home.RemoveGuest)
		}
	}
	if err == nil && opts.Dir != "" {
		err = opts.Home.CheckApart(opts.Dir)
	}
	if err == nil && opts.NoCreate && ticket == nil {
		err = opts.Home.CheckHasVolume()
	}
	if err != nil {
		return err
	}
	if d.home, err = home.Open(opts.Home); err != nil {
		return err
	}
	i.closers = append(i.closers, d.home.Close)
	logFile, err := d.home.OpenLog()
	if err != nil {
		return err
	}
	i.closers = append(i.closers, logFile.Close)
	d.log = newLogger(logFile, d.out.Warnings)
	useLog(d.log, logFile)
	if d.server, err = control.Listen(d.home); err != nil {
		return err
	}
	i.closers = append(i.closers, d.server.Close)
	madeDir, err := d.start(opts, ticket)
	if madeDir && d.guest != nil {
		i.closers = append(i.closers, func() { _ = os.Remove(opts.Dir) })
	}
	return err
}

func newLogger(file, warnings io.Writer) *slog.Logger {
	level := slog.LevelInfo
	if os.Getenv("P2PFS_DEBUG") != "" {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewMultiHandler(
		slog.NewTextHandler(file, &slog.HandlerOptions{Level: level}),
		slog.NewTextHandler(warnings, &slog.HandlerOptions{Level: slog.LevelWarn}),
	))
}

// run waits until the node is to stop, and stops it.
func (i *Instance) run() {
	d := i.d
	if d.guest == nil {
		d.awaitEnd()
	}
	<-d.life.Done()
	i.remounts = d.mounts.requests()
	d.unsent, d.stopErr = d.shutDown()
	if d.guest != nil && d.unsent > 0 && d.stopErr == nil {
		d.stopErr = errs.New(errs.Unreachable, "changes to %s haven't reached a majority of their replicas, and may be lost with this guest", status.Files(d.unsent))
	}
	d.log.Info("stopped", "unsent", d.unsent, "err", d.stopErr)
	close(d.stopped)
	i.release()
}

func (i *Instance) release() {
	i.d.end()
	for _, closer := range slices.Backward(i.closers) {
		closer()
	}
	close(i.closed)
}

// awaitEnd returns when the node is asked to stop, or must restart: all that
// it has in memory rests on the store's records, and on the keys of its role.
func (d *daemon) awaitEnd() {
	for d.life.Err() == nil {
		changed := d.roster.Changed()
		if cause := store.NeedsReopening(d.store); cause != nil {
			d.log.Error("the store has failed, so the node starts again; files that are open will give errors", "err", cause)
			d.restart()
		} else if d.node.Outdated() && d.changingRoles.Load() == 0 {
			d.followRole()
		}
		syncutil.Either(d.life, changed, storeCheckEvery)
	}
}

// Node returns the node, which works until Stopping is closed.
func (i *Instance) Node() *node.Node { return i.d.node }

// Home returns the home, at which control.Connect finds this node.
func (i *Instance) Home() home.Dir { return i.d.home.Dir }

// Stopping returns a channel that is closed when the node begins to stop: at Close, at `p2pfs stop`,
// or because its store has failed or its role has changed. After the last two, Start gives one that works again.
func (i *Instance) Stopping() <-chan struct{} { return i.d.life.Done() }

// Close unmounts, saves open files, tries for some seconds to send what is left, and frees the home. It returns how many
// files have changes that haven't reached a majority. A member sends those at its next start, and for a guest
// they are an error. Close may be called again.
func (i *Instance) Close() (unsent int, err error) {
	i.d.stopAsked.Store(true)
	i.d.end()
	<-i.closed
	return i.d.unsent, i.d.stopErr
}
