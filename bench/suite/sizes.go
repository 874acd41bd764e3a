//go:build linux

package suite

import (
	"math"

	"p2pfs/bench/work"
)

// amounts is how much of each workload is done.
type amounts struct {
	units       int // that Andrew compiles
	treeEntries int
	smallFiles  int
	bigKiB      int
	randomKiB   int // the file's size
	randomPages int
	handoffs    int
}

// Size is how much work a run does.
type Size struct {
	Name, About string
	Runs        int
	whole       amounts // what every figure stands for
	slow        amounts // what slow targets do of that
	farFiles    int     // small files that any target reads one by one at a distance
	few, many   int     // files in the scaling workload
	touch       int     // bytes of memory touched before a step, besides room for its data
	repeats     int     // of a short warm step, in each run
}

var whole = amounts{work.AndrewUnits, math.MaxInt, 10_000, 1 << 20, 64 << 10, 200, 20}

// Sizes lists the sizes.
var Sizes = []Size{
	{
		Name: "tiny", About: "only shows that the harness works", Runs: 1,
		whole: amounts{2, 12, 20, 2 << 10, 256, 4, 2}, slow: amounts{1, 4, 4, 512, 256, 2, 1},
		farFiles: 4, few: 10, many: 100, touch: 1 << 20, repeats: 1,
	},
	{
		Name: "quick", About: "slow targets do a small part of the work, and the scaling workload has a fifth of the files", Runs: 1,
		whole: whole, slow: amounts{4, 30, 30, 32 << 10, 16 << 10, 40, 10},
		farFiles: 30, few: 2_000, many: 20_000, touch: 128 << 20, repeats: 9,
	},
	{
		Name: "full", About: "slow targets do all of Andrew, and part of the rest", Runs: 3,
		whole: whole, slow: amounts{work.AndrewUnits, 300, 300, 128 << 10, 64 << 10, 200, 20},
		farFiles: 300, few: 10_000, many: 100_000, touch: 256 << 20, repeats: 9,
	},
}
