package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/sim/topology"
)

// linkFlags describes the network.
type linkFlags struct {
	kind      string
	link      topology.Link
	clusters  int
	roundTrip bool
}

func (l *linkFlags) register(cmd *cobra.Command) {
	l.link.Delay, l.clusters = 50*time.Millisecond, 3
	flags := cmd.Flags()
	flags.StringVar(&l.kind, "topology", "constant", "constant, sphere, clusters, or a CSV `FILE` of one-way delays between sites, in ms")
	flags.Var(delayFlag(&l.link.Delay, topology.MaxDelay), "delay", "one-way `TIME` between nodes, between clusters, or across the sphere (there 100ms unless given)")
	flags.Var(countFlag(&l.clusters, 1, 1024), "clusters", "the `NUMBER` of LANs in --topology clusters")
	flags.BoolVar(&l.roundTrip, "round-trip", false, "the CSV file has round trips, as ping reports them")
	flags.Var(delayFlag(&l.link.Jitter, topology.MaxDelay), "jitter", "each message takes up to this `TIME` longer")
	flags.Var(rateFlag(&l.link.Bandwidth), "bandwidth", "the `RATE` at which a node sends, or a link between clusters, like 100Mbit; 0 for no limit")
	flags.Var(shareFlag(&l.link.Loss, 0.5), "loss", "the `SHARE` of packets that are lost and sent again")
}

// build refuses the flags that the topology would ignore.
func (l *linkFlags) build(given func(flag string) bool, seed uint64) (topology.Topology, error) {
	kind := strings.ToLower(l.kind)
	if given("clusters") && kind != "clusters" {
		return nil, errors.New("--clusters needs --topology clusters")
	}
	var model topology.Topology
	switch kind {
	case "constant":
		model = topology.Constant(l.link)
	case "sphere":
		if !given("delay") {
			l.link.Delay = 100 * time.Millisecond
		}
		model = topology.Sphere{Seed: seed, Farthest: l.link}
	case "clusters":
		model = topology.Clusters{Count: l.clusters, Between: l.link}
	default:
		return l.matrix(given)
	}
	if l.roundTrip {
		return nil, errors.New("--round-trip needs a CSV file as --topology")
	}
	return model, nil
}

func (l *linkFlags) matrix(given func(flag string) bool) (topology.Topology, error) {
	f, err := os.Open(l.kind)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("--topology %q is neither constant, sphere nor clusters, and no such file exists", l.kind)
	}
	if err != nil {
		return nil, failure{err}
	}
	defer f.Close()
	if given("delay") {
		return nil, errors.New("the CSV file gives the delays, so leave out --delay")
	}
	delays, err := topology.ReadMatrix(f)
	if err != nil {
		return nil, failure{fmt.Errorf("%q: %w", l.kind, err)}
	}
	for _, row := range delays {
		for i := 0; l.roundTrip && i < len(row); i++ {
			row[i] /= 2
		}
	}
	return topology.Matrix{Delays: delays, Rest: l.link}, nil
}
