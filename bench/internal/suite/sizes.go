//go:build linux

package suite

import (
	"math"
	"slices"
	"time"

	"p2pfs/bench/internal/target"
	"p2pfs/bench/internal/work"
)

// Size is how much work a run does.
type Size struct {
	Name, About string
	Runs        int
	whole       amounts       // what every figure stands for
	slow        amounts       // what slow targets do of that
	few, many   int           // files in the scaling workload
	touch       int           // bytes of memory touched before a step, besides room for its data
	repeats     int           // of a short warm step, in each run
	pause       time.Duration // after which the kernel has no names or attributes from p2pfs
	// picks, if set, has the workloads for each target and round trip. Runs after the first then repeat only Andrew and the goals at 0 ms.
	picks map[setting][]string
}

var whole = amounts{work.AndrewUnits, math.MaxInt, 10_000, 1 << 20, 64 << 10, 200, 20, 200, 200 << 10}

type setting struct {
	target      string
	roundTripMS int
}

var (
	single   = []string{"andrew", "tree", "small", "big", "random", "handoff"}
	programs = []string{"sqlite", "git", "rsync", "scatter"}
	several  = slices.Concat([]string{"andrew-8", "mixed"}, single, programs)
	scaling  = []string{"scale-flat-few", "scale-flat-many", "scale-spread-few", "scale-spread-many"}
	modes    = []string{"andrew", "small", "handoff"} // what differs between p2pfs's modes
	onNFS    = single[1:]                             // in a guest, Andrew is mostly the slowed compiler
)

// published is what docs/performance.md shows.
var published = map[setting][]string{
	{"local", 0}: several, {"loopback", 0}: {"andrew", "tree", "small", "big"}, {target.GuestLocal, 0}: onNFS,
	{"p2pfs-cto", 0}: slices.Concat(several, scaling), {"p2pfs-cto", 50}: several,
	{"p2pfs-ryw", 50}: modes, {"p2pfs-noleases", 50}: {"small", "handoff"},
	{"seaweedfs", 0}: append([]string{"mixed"}, programs...), {"seaweedfs", 50}: {"mixed"},
	{"glusterfs", 0}: append([]string{"mixed"}, programs...), {"glusterfs", 50}: {"mixed"},
	{"sshfs", 0}: slices.Concat(single, programs), {"sshfs", 50}: {"big", "random", "handoff"},
	{"nfs3", 50}: onNFS, {"nfs4.2", 50}: onNFS,
}

// Sizes lists the sizes.
var Sizes = []Size{
	{
		Name: "tiny", About: "only shows that the harness works", Runs: 1,
		whole: amounts{2, 12, 20, 2 << 10, 256, 4, 2, 3, 256}, slow: amounts{1, 4, 4, 512, 256, 2, 1, 2, 64},
		few: 10, many: 100, touch: 1 << 20, repeats: 1,
	},
	{
		Name: "quick", About: "slow targets do a small part of the work, and the scaling workload has a fifth of the files", Runs: 1,
		whole: whole, slow: amounts{4, 30, 30, 32 << 10, 16 << 10, 40, 10, 10, 1 << 10},
		few: 2_000, many: 20_000, touch: 128 << 20, repeats: 9, pause: 6 * time.Second,
	},
	{
		Name: "docs", About: "a choice of workloads for each target, of which slow targets do a part", Runs: 3, picks: published,
		whole: whole, slow: amounts{work.AndrewUnits, 40, 40, 64 << 10, 16 << 10, 40, 10, 10, 1 << 10},
		few: 10_000, many: 100_000, touch: 128 << 20, repeats: 9, pause: 6 * time.Second,
	},
	{
		Name: "full", About: "slow targets do all of Andrew, and part of the rest", Runs: 3,
		whole: whole, slow: amounts{work.AndrewUnits, 300, 300, 128 << 10, 64 << 10, 200, 20, 50, 4 << 10},
		few: 10_000, many: 100_000, touch: 256 << 20, repeats: 9, pause: 6 * time.Second,
	},
}

// perDir is how many small files a directory gets.
const perDir = 100

// amounts is how much of each workload is done.
type amounts struct {
	units        int // that Andrew compiles
	treeEntries  int
	smallFiles   int
	bigKiB       int
	randomKiB    int // the file's size
	randomPages  int
	handoffs     int
	transactions int
	scatteredKiB int // written in random pages, without fsync
}
