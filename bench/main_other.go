//go:build !linux

// Command bench compares p2pfs with other file systems, on Linux.
package main

import (
	"fmt"
	"os"
)

func main() {
	fmt.Fprintln(os.Stderr, "bench: the benchmark runs on Linux only")
	os.Exit(1)
}
