package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/units"
)

const allowOtherUsage = "let other users and containers in, as the files' modes permit"

// starter is the flags that mount and serve share.
type starter struct {
	control.MountRequest
	background bool
}

func (s *starter) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(nonEmpty(&s.Ticket), "join", "become a member with a `TICKET` from p2pfs invite; - reads it from stdin")
	flags.BoolVar(&s.background, "background", false, "return once the node is ready, and leave it running")
	flags.Var(name(&s.Flags.Name), "name", "the `NAME` that other members see (default: the host's name)")
	flags.Var(addresses(&s.Flags.Listen, false), "listen",
		"listen on this `MULTIADDR`; repeatable; port 0 is chosen once (\"default\": every interface, port 4737)")
	flags.Var(addresses(&s.Flags.Announce, true), "announce",
		"tell others this `MULTIADDR` only; repeatable (\"default\": the addresses listened on)")
	addToggle(flags, &s.Flags.MDNS, "mdns", "find members on the LAN by multicast, and be found there")
	addToggle(flags, &s.Flags.UPnP, "upnp", "ask the router to forward the ports, by UPnP")
	flags.Var(optional(&s.Flags.StoreSize, units.ParseCapacity), "store-size", "`SIZE` of the disk space for replicas; 0 holds none (default: half the free space)")
	flags.Var(optional(&s.Flags.CacheSize, units.ParseCapacity), "cache-size", "`SIZE` of the block cache (default: 10GiB, or a tenth of the free space if less)")
	addToggle(flags, &s.Flags.ShareCache, "share-cache",
		"exchange cached and seeded data with members nearby (default true)")
	flags.Var(optional(&s.Flags.ShareLimit, units.ParseRate), "share-limit", "send members nearby at most this `RATE`, like 2MB/s or 10Mbit (default 0, for no limit)")
	flags.Var(duration(&s.Flags.RepairAfter, time.Second), "repair-after",
		"`DURATION` of silence before a member is replaced (default 24h)")
	flags.Var(metricsAddress(&s.Flags.Metrics), "metrics", "serve Prometheus metrics at this `ADDR`, like 127.0.0.1:9737; \"off\" ends that")
	addToggle(flags, &s.Flags.Leases, "leases",
		"with --leases=false every open asks the replicas, and every close waits for them (default true)")
}

// start runs a node, or has the running one mount.
func (s *starter) start(c *call) (err error) {
	if s.Ticket == "-" {
		text, err := readStdin("ticket")
		if err != nil {
			return err
		}
		if s.Ticket = strings.TrimSpace(text); s.Ticket == "" {
			return errors.New("stdin holds no ticket: get one with `p2pfs invite` on an admin's machine")
		}
	}
	if c.ticket != "" && s.Ticket == "" {
		s.Ticket = c.ticket
		return s.run("")
	}
	switch err := c.connect(); {
	case err == nil && s.Dir == "":
		return fmt.Errorf("a node (process %d) is already running in the home %s: "+
			"end it with `p2pfs stop`, or choose another home with --home", c.client.PID, c.home)
	case err == nil:
		return tell(ask(c, control.AddMount, s.MountRequest))
	case !errors.Is(err, control.ErrNoNode):
		return err
	}
	return s.run(c.home)
}

// run runs a node in a home, or with none a guest.
func (s *starter) run(dir home.Dir) (err error) {
	opts := daemon.Options{Home: dir, MountRequest: s.MountRequest}
	if path := os.Getenv("P2PFS_CPU_PROFILE"); path != "" {
		if opts.CPUProfile, err = home.Resolve(path); err != nil {
			return err
		}
	}
	if s.background {
		return daemon.Detach(opts, say)
	}
	return daemon.Run(opts, foreground)
}

var foreground = daemon.Output{Notice: say, Warnings: os.Stderr}

func mountCommand() *cobra.Command {
	var s starter
	cmd := &cobra.Command{
		Use:   "mount DIR",
		Short: "Show the volume in a folder",
		Long: `Mount runs the node and shows the volume at DIR, until Ctrl-C or p2pfs stop.
If the node is running already, it adds the mount and returns.

With an empty home and no --join, it makes a new volume. The home remembers
every flag but --join, --background, --allow-other, --at and --again.

With a ticket from p2pfs invite --guest in P2PFS_TICKET, and no --home or --join, it
mounts as a guest. That needs no home, and ends when the folder is unmounted.`,
		Example: `  p2pfs mount ~/shared --background
  p2pfs mount ~/shared --join TICKET --name laptop --store-size 0
  p2pfs mount ~/then --at "2h ago"              # the past, read-only
  p2pfs --home ~/.photos-home mount ~/photos    # a second volume`,
		Args: oneFolder,
		RunE: guestAction(func(c *call) (err error) {
			if s.Dir, err = home.Resolve(c.args[0]); err != nil {
				return err
			}
			return s.start(c)
		}),
	}
	s.addFlags(cmd)
	cmd.Flags().Var(choice(&s.Flags.Consistency, daemon.CloseToOpen, daemon.ReadYourWrites), "consistency",
		"`MODE`: with cto (close-to-open, the default) an open sees every earlier close; ryw (read-your-writes) is faster, and sees others' writes soon")
	cmd.Flags().BoolVar(&s.AllowOther, "allow-other", false, allowOtherUsage)
	cmd.Flags().Var(moment(&s.At), "at", "show the past, read-only: a `TIME` like \"2026-12-24 18:00\" or \"2h ago\", or a snapshot's name")
	cmd.Flags().BoolVar(&s.Again, "again", false, "show the same volume in another folder than last time")
	return cmd
}

func serveCommand() *cobra.Command {
	var s starter
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the node without a mount",
		Long: `Serve runs the node until Ctrl-C or p2pfs stop. It needs no FUSE.

With an empty home and no --join, it makes a new volume. The home remembers
every flag but --join and --background.`,
		Example: `  p2pfs serve --join TICKET --store-size 2TB --background
  p2pfs serve --announce /dns4/nas.example.org/tcp/4737`,
		RunE: action(s.start),
	}
	s.addFlags(cmd)
	return cmd
}

func detachedCommand() *cobra.Command {
	return &cobra.Command{
		Use:    daemon.DetachedCommand,
		Hidden: true,
		RunE:   anyAction(func(*call, bool) error { return daemon.RunDetached(os.Stdin, os.Stdout) }),
	}
}
