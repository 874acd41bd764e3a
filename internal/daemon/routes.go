package daemon

import (
	"cmp"
	"context"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

// route says who answers each request.
func (d *daemon) route() {
	control.GetHello.Handle(d.server, d.hello)
	control.Stop.Handle(d.server, d.stop)
	if d.holds != nil {
		control.Hold.Handle(d.server, d.holds.handler(d.life, d.end))
	}

	serve(d, control.GetStatus, d.status)
	serve(d, control.AddMount, d.mount)
	if d.guest != nil {
		control.Unmount.Handle(d.server, d.unmountGuest)
	} else {
		serve(d, control.Unmount, d.mounts.unmount)
	}
	serve(d, control.Sync, d.sync)
	serveMember(d, control.Pause, d.pause)
	serveMember(d, control.Resume, d.resume)
	serveMember(d, control.Doctor, d.examine)
	serve(d, control.OpenPage, d.openPage)
	serve(d, control.ClosePage, d.closePage)

	n := d.node
	serveMember(d, control.Invite, d.net.invite)
	serveMember(d, control.InviteGuest, d.inviteGuest)
	serveMember(d, control.GuestTickets, d.guestTickets)
	serveMember(d, control.Revoke, d.revoke)
	serve(d, control.ConnectTo, d.connect)
	serveMember(d, control.Leave, d.leave)
	serveMember(d, control.Remove, d.remove)
	serveMember(d, control.Set, d.set)
	serveMember(d, control.SetRole, d.setRole)
	serveMember(d, control.NewKey, d.newRecoveryKey)
	serveMember(d, control.Cancel, d.cancel)
	serveMember(d, control.Purge, d.purge)
	serveMember(d, control.Collect, n.Collector.Run)
	serveMember(d, control.Check, n.Check)

	d.clients = syncutil.NewGroup()
	d.server.HandleFiles(d.clients, n.Volume)

	s := sharing{d.gateway, d.mounts}
	serve(d, control.StartWebDAV, s.startWebDAV)
	serve(d, control.StopWebDAV, s.stopWebDAV)
	serve(d, control.MakeLink, s.makeLink)
	serve(d, control.Links, s.links)
	serve(d, control.RevokeLinks, s.revokeLinks)

	f := files{n, d.mounts}
	serve(d, control.History, with(n.Volume, f.history))
	serve(d, control.Trash, with(n.Volume, f.trash))
	serve(d, control.Restore, with(n.Volume, f.restore))
	serveMember(d, control.Undo, with(n.Volume, f.undo))
	serve(d, control.Snapshots, with(n.Volume, snapshots))
	serveMember(d, control.TakeSnapshot, with(n.Volume, takeSnapshot))
	serveMember(d, control.DeleteSnapshot, with(n.Volume, deleteSnapshot))
	serve(d, control.Conflicts, f.conflicts)
	serve(d, control.Settle, with(n.Volume, f.settle))

	serveMember(d, control.Pin, with(n.Pins, f.pin))
	serveMember(d, control.Unpin, with(n.Pins, f.unpin))
	serve(d, control.Pins, with(n.Pins, f.pins))
	serve(d, control.Search, with(n.Index, f.search))
	control.Watch.Handle(d.server, d.watch)
	serve(d, control.Tag, with(n.Volume, f.tag))
	serve(d, control.ListTags, with(n.Index, listTags))
	serveMember(d, control.AddSeed, with(n.Seeds, addSeed))
	serve(d, control.Seeds, with(n.Seeds, listSeeds))
	serveMember(d, control.ShareSeed, with(n.Seeds, shareSeed))
	serve(d, control.ForgetSeed, with(n.Seeds, forgetSeed))
	serve(d, control.ReadRecipe, with(n.Volume, f.recipe))
}

// serve answers a route for as long as the node runs. A stop ends the work, and is named as the cause of its failure.
func serve[In, Out any](d *daemon, route control.Route[In, Out], answer control.Handler[In, Out]) {
	route.Handle(d.server, func(ctx context.Context, in In, progress control.Progress) (out Out, err error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(d.life, cancel)()
		if err = checkRunning(d.life); err == nil {
			out, err = answer(ctx, in, progress)
		}
		if err != nil {
			err = cmp.Or(checkRunning(d.life), err)
		}
		return out, err
	})
}

// serveMember is serve for a route that a guest refuses.
func serveMember[In, Out any](d *daemon, route control.Route[In, Out], answer control.Handler[In, Out]) {
	if d.guest != nil {
		answer = func(context.Context, In, control.Progress) (out Out, err error) {
			return out, errs.New(errs.Denied, "a guest can't do that: run the command on a member's machine")
		}
	}
	serve(d, route, answer)
}

// with hands a handler a part of the node that not every member has, such as one that needs the keys.
func with[Part, In, Out any](get func() (Part, error), answer func(context.Context, Part, In, control.Progress) (Out, error)) control.Handler[In, Out] {
	return func(ctx context.Context, in In, progress control.Progress) (out Out, err error) {
		part, err := get()
		if err != nil {
			return out, err
		}
		return answer(ctx, part, in, progress)
	}
}
