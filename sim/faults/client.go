package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// callLimit interrupts a call that hangs, so that the run goes on.
const callLimit = time.Minute

// newClient returns nil if the machine is off.
func (r *run) newClient(h *host, ryw bool, random *rand.Rand) *client {
	p := h.process.Load()
	if p == nil {
		return nil
	}
	fs, err := p.node.FS(vfs.Options{ReadYourWrites: ryw})
	if err != nil {
		panic(fmt.Sprintf("m%d can't mount: %v", h.Index, err))
	}
	return &client{run: r, mount: mount{h.Index, ryw}, process: p, fs: fs, random: random}
}

// do records an operation that steps carries out.
func (c *client) do(template op, steps func(o *op)) *op {
	template.machine, template.ryw = c.machine, c.ryw
	o := c.begin(template)
	steps(o)
	o.end = c.now()
	o.cutOff = c.process.life.Err() != nil
	return o
}

// call makes one call of an operation unless an earlier one has failed, and reports whether all is well.
func (c *client) call(o *op, f func(context.Context) error) bool {
	if o.err == nil {
		o.err = c.timed(o, f)
	}
	return o.err == nil
}

// callFound is call on an inode that has been found, which no error may then say is missing.
func (c *client) callFound(o *op, f func(context.Context) error) bool {
	if o.err == nil && !c.call(o, f) {
		o.broken = true
	}
	return o.err == nil
}

func (c *client) timed(o *op, f func(context.Context) error) error {
	// A call's way through the kernel lets all else come to rest, so the scheduler decides less.
	time.Sleep(1 + upTo(c.random, 20*time.Microsecond))
	ctx, cancel := context.WithTimeout(c.process.life, callLimit)
	defer cancel()
	start := time.Since(c.began)
	err := f(ctx)
	end := time.Since(c.began)
	if o.slowest = max(o.slowest, end-start); end-start > hangLimit {
		o.overlong = append(o.overlong, [2]time.Duration{start, end})
	}
	return err
}

func (c *client) lookup(o *op, dir vfs.ID, name string) (attr vfs.Attr) {
	c.call(o, func(ctx context.Context) (err error) {
		attr, err = c.fs.Lookup(ctx, dir, name)
		return err
	})
	return attr
}

func (c *client) dir(o *op, name string) vfs.ID {
	if id, held := c.dirs[name]; held {
		return id
	}
	return c.lookup(o, c.fs.Root(), name).ID
}

func (c *client) resolve(o *op, p string) (dir vfs.ID, name string) {
	return c.dir(o, directory(p)), path.Base(p)
}

// lock waits until no other client of this process works on the file at p.
func (c *client) lock(p string) (unlock func()) {
	unlock, _ = c.process.files.Lock(context.Background(), stem(p)) // only its context can fail it
	return unlock
}

func (c *client) list(dir string) *op {
	return c.do(op{kind: opList, path: dir}, func(o *op) {
		for _, e := range c.entries(o, c.dir(o, dir)) {
			o.names = append(o.names, e.Name)
		}
	})
}

func (c *client) openDir(o *op, id vfs.ID) (l *vfs.Listing) {
	c.callFound(o, func(ctx context.Context) (err error) {
		l, err = c.fs.OpenDir(ctx, id)
		return err
	})
	return l
}

func (c *client) entries(o *op, id vfs.ID) (all []vfs.DirEntry) {
	const pageSize = 25
	l, after := c.openDir(o, id), ""
	for {
		var page []vfs.DirEntry
		c.callFound(o, func(ctx context.Context) (err error) {
			page, err = l.Next(ctx, after, pageSize)
			return err
		})
		if len(page) == 0 {
			return all
		}
		all, after = append(all, page...), page[len(page)-1].Name
	}
}

func (c *client) mkdir(p string) (attr vfs.Attr, ok bool) {
	ok = c.do(op{kind: opMake, path: p, dir: true}, func(o *op) {
		dir, name := c.resolve(o, p)
		c.call(o, func(ctx context.Context) (err error) {
			attr, err = c.fs.Make(ctx, dir, name, vfs.Spec{Mode: vfs.TypeDir | 0o755})
			o.inode = attr.Ino
			return err
		})
		maybeSyncDirs(c, o, dir)
	}).ok()
	return attr, ok
}

// remove carries out a removal that the template describes.
func (c *client) remove(template op) *op {
	template.kind = opRemove
	return c.do(template, func(o *op) {
		dir, name := c.resolve(o, o.path)
		c.call(o, func(ctx context.Context) error {
			if o.dir {
				return c.fs.Rmdir(ctx, dir, name)
			}
			return c.fs.Unlink(ctx, dir, name)
		})
		maybeSyncDirs(c, o, dir)
	})
}

// rename carries out a rename that the template describes.
func (c *client) rename(template op) {
	template.kind = opRename
	c.do(template, func(o *op) {
		fromDir, from := c.resolve(o, o.path)
		toDir, to := c.resolve(o, o.to)
		c.call(o, func(ctx context.Context) error { return c.fs.Rename(ctx, fromDir, from, toDir, to, vfs.RenameFlags{}) })
		maybeSyncDirs(c, o, toDir, fromDir)
	})
}

// maybeSyncDirs may follow a change of names with an fsync of its directories.
func maybeSyncDirs(c *client, o *op, dirs ...vfs.ID) {
	if !c.syncsDirs && (!c.plan.has(withSyncs) || c.random.IntN(4) > 0) {
		return
	}
	for _, dir := range slices.Compact(dirs) {
		o.synced = c.callFound(o, func(ctx context.Context) error { return c.fs.SyncDir(ctx, dir) })
	}
}

// command is call for a command of the CLI, which may take longer than a file operation. Its user gives up after a while.
func command(c *client, o *op, f func(context.Context) error) bool {
	if o.err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(c.process.life, syncLimit)
	defer cancel()
	if o.err = f(ctx); o.err != nil && ctx.Err() != nil {
		o.err = errs.New(errs.Unreachable, "gave up: %v", o.err)
	}
	return o.err == nil
}

func (c *client) sync() *op {
	// It has a time limit of its own, so it isn't timed.
	return c.do(op{kind: opSync}, func(o *op) { o.err = c.process.sync() })
}
