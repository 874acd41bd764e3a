package daemon

import (
	"cmp"
	"context"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/syncutil"
)

// route says who answers each request.
func (d *daemon) route() {
	control.GetHello.Handle(d.server, d.hello)
	control.Stop.Handle(d.server, d.stop)

	serve(d, control.GetStatus, d.status)
	serve(d, control.AddMount, d.mount)
	serve(d, control.Unmount, d.mounts.unmount)
	serve(d, control.Sync, d.sync)
	serve(d, control.Pause, d.pause)
	serve(d, control.Resume, d.resume)
	serve(d, control.Doctor, d.examine)
	serve(d, control.OpenPage, d.openPage)
	serve(d, control.ClosePage, d.closePage)

	n := d.node
	serve(d, control.Invite, d.net.invite)
	serve(d, control.ConnectTo, d.connect)
	serve(d, control.Leave, d.leave)
	serve(d, control.Remove, d.remove)
	serve(d, control.Set, d.set)
	serve(d, control.SetRole, d.setRole)
	serve(d, control.NewKey, d.newRecoveryKey)
	serve(d, control.Cancel, d.cancel)
	serve(d, control.Purge, d.purge)
	serve(d, control.Collect, n.Collector.Run)
	serve(d, control.Check, n.Check)

	d.clients = syncutil.NewGroup()
	d.server.HandleFiles(d.clients, n.Volume)

	f := files{n, d.mounts}
	serve(d, control.History, with(n.Volume, f.history))
	serve(d, control.Trash, with(n.Volume, f.trash))
	serve(d, control.Restore, with(n.Volume, f.restore))
	serve(d, control.Undo, with(n.Volume, f.undo))
	serve(d, control.Snapshots, with(n.Volume, snapshots))
	serve(d, control.TakeSnapshot, with(n.Volume, takeSnapshot))
	serve(d, control.DeleteSnapshot, with(n.Volume, deleteSnapshot))
	serve(d, control.Conflicts, f.conflicts)
	serve(d, control.Settle, with(n.Volume, f.settle))

	serve(d, control.Pin, with(n.Pins, f.pin))
	serve(d, control.Unpin, with(n.Pins, f.unpin))
	serve(d, control.Pins, with(n.Pins, f.pins))
	serve(d, control.Search, with(n.Index, f.search))
	control.Watch.Handle(d.server, d.watch)
	serve(d, control.Tag, with(n.Volume, f.tag))
	serve(d, control.ListTags, with(n.Index, listTags))
	serve(d, control.AddSeed, with(n.Seeds, addSeed))
	serve(d, control.Seeds, with(n.Seeds, listSeeds))
	serve(d, control.ShareSeed, with(n.Seeds, shareSeed))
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
