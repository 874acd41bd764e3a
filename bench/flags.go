//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"p2pfs/bench/internal/report"
	"p2pfs/bench/internal/scenario"
	"p2pfs/bench/internal/suite"
	"p2pfs/bench/internal/target"
)

type options struct {
	suite.Plan
	targets, dirs   []string
	scenarios       []string
	work, out, page string
	json, markdown  bool
	wholeGoals      bool // all goals are to be judged, and so those of scenarios too
}

func parse(args []string) (o *options, err error) {
	o = new(options)
	if o.Env.Self, err = os.Executable(); err != nil {
		return nil, err
	}
	targetNames := names(target.All(o.Env), func(t target.Target) string { return t.Name })
	workloadNames := names(suite.Workloads, func(w suite.Workload) string { return w.Name })
	scenarioNames := names(scenario.All, func(s scenario.Scenario) string { return s.Name })
	beside := filepath.Dir(o.Env.Self)

	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.SetOutput(io.Discard)
	targets := set.String("targets", "", "a `list` of "+strings.Join(targetNames, ", ")+"; p2pfs and nfs stand for each of theirs (default all)")
	workloads := set.String("workloads", "", "a `list` of "+strings.Join(workloadNames, ", ")+"; scale stands for each of its own (default all)")
	scenarios := set.String("scenarios", "", "instead of comparing, run a `list` of "+strings.Join(scenarioNames, ", ")+" on p2pfs alone; it takes --rtt, --size tiny and --json")
	roundTrips := set.String("rtt", "0,50", "a `list` of round trips in milliseconds")
	size := set.String("size", "quick", "tiny, quick, docs or full")
	runs := set.Int("runs", 0, "how often to run everything (default 3 at the sizes docs and full, or else 1)")
	set.Func("dir", "add the file system mounted at this `path` as a target; repeatable", func(dir string) error {
		err := resolve(&dir)
		o.dirs = append(o.dirs, dir)
		return err
	})
	set.BoolVar(&o.GoalsOnly, "goals", false, "run only what the goals compare")
	set.StringVar(&o.Profile, "profile", "", "write the nodes' CPU profiles, one for each workload, in this `directory`")
	set.BoolVar(&o.json, "json", false, "print JSON instead of tables")
	set.BoolVar(&o.markdown, "markdown", false, "print the tables as Markdown")
	set.StringVar(&o.out, "out", filepath.Join(beside, "results"), "the `directory` for results.json, results.md and results.svg")
	set.StringVar(&o.page, "page", "", "put a summary between the two lines "+report.Marker+" of this Markdown `file`")
	set.StringVar(&o.work, "work", "/var/tmp", "a `directory` on the local disk, where every target keeps its data")
	set.DurationVar(&o.Timeout, "timeout", 30*time.Minute, "the longest that one workload may take on one target")
	set.StringVar(&o.Env.P2PFS, "p2pfs", filepath.Join(beside, "p2pfs"), "the `program` to measure")
	set.StringVar(&o.Goroot, "goroot", "", "the Go installation whose sources are the tree (default: go env GOROOT)")
	switch err := set.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		fmt.Println("Usage: scripts/bench [flags]\nCompares p2pfs with other file systems. docs/performance.md has the method.")
		set.SetOutput(os.Stdout)
		set.PrintDefaults()
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%w: see --help", err)
	case set.NArg() > 0:
		return nil, fmt.Errorf("%q isn't a flag: see --help", set.Arg(0))
	case *runs < 0 || o.Timeout <= 0:
		return nil, errors.New("--runs and --timeout must be above 0")
	case o.json && o.markdown:
		return nil, errors.New("choose one of --json and --markdown; --out gets both")
	}

	i := slices.IndexFunc(suite.Sizes, func(s suite.Size) bool { return s.Name == *size })
	if i < 0 {
		return nil, fmt.Errorf("no size is called %q: choose tiny, quick, docs or full", *size)
	}
	if o.Size = suite.Sizes[i]; *runs > 0 {
		o.Size.Runs = *runs
	}
	for word := range strings.SplitSeq(*roundTrips, ",") {
		ms, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(word), "ms"))
		if err != nil || ms < 0 || ms > 1000 {
			return nil, fmt.Errorf("%q isn't a round trip: give 0 to 1000 milliseconds, as in --rtt 0,50", word)
		}
		if !slices.Contains(o.RoundTripMS, ms) {
			o.RoundTripMS = append(o.RoundTripMS, ms)
		}
	}
	if *scenarios != "" {
		if *targets+*workloads+o.page+o.Profile != "" || len(o.dirs) > 0 || *runs > 0 || o.markdown || o.GoalsOnly {
			return nil, errors.New("--scenarios compares no targets, and prints only text or --json: leave the flags for that out")
		}
		if o.scenarios, err = choose("scenario", *scenarios, scenarioNames); err != nil {
			return nil, err
		}
	}
	if o.targets, err = choose("target", *targets, targetNames); err != nil {
		return nil, err
	}
	if workloadNames, err = choose("workload", *workloads, workloadNames); err != nil {
		return nil, err
	}
	o.wholeGoals = o.GoalsOnly && *workloads == "" && slices.Contains(o.targets, "p2pfs-cto")
	o.Workloads = slices.DeleteFunc(slices.Clone(suite.Workloads), func(w suite.Workload) bool { return !slices.Contains(workloadNames, w.Name) })
	return o, o.locate()
}

// locate makes paths absolute, since the targets' processes run in other directories.
func (o *options) locate() (err error) {
	if o.Goroot == "" {
		root, _ := exec.Command("go", "env", "GOROOT").Output() // if there is none, the tree workload says so
		o.Goroot = strings.TrimSpace(string(root))
	}
	for _, path := range []*string{&o.Profile, &o.Env.P2PFS} {
		if *path == "" {
			continue
		}
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	if o.page != "" {
		if _, err := spliced(o.page, new(report.Report)); err != nil {
			return err
		}
	}
	if err := resolve(&o.work); err != nil {
		return fmt.Errorf("%w: choose another directory with --work", err)
	}
	return nil
}

// resolve replaces the name of a directory by its real one.
func resolve(dir *string) (err error) {
	if _, err = os.Stat(*dir + "/."); err != nil || *dir == "" {
		return fmt.Errorf("%q isn't a directory that can be entered", *dir)
	}
	if *dir, err = filepath.Abs(*dir); err == nil {
		*dir, err = filepath.EvalSymlinks(*dir)
	}
	return err
}

func names[T any](items []T, name func(T) string) (all []string) {
	for _, item := range items {
		all = append(all, name(item))
	}
	return all
}

// choose returns the known names in a list. A word that isn't one stands for all that start with it.
func choose(what, list string, known []string) (chosen []string, err error) {
	for word := range strings.SplitSeq(list, ",") {
		word, before := strings.TrimSpace(word), len(chosen)
		for _, name := range known {
			if name == word || !slices.Contains(known, word) && strings.HasPrefix(name, word) && (word != "" || list == "") {
				chosen = append(chosen, name)
			}
		}
		if len(chosen) == before {
			return nil, fmt.Errorf("no %s is called %q: choose from %s", what, word, strings.Join(known, ", "))
		}
	}
	return chosen, nil
}

// chooseTargets adds the two baselines that a guest's figures need.
func (o *options) chooseTargets() []target.Target {
	all := target.All(o.Env)
	if slices.ContainsFunc(all, func(t target.Target) bool { return t.Guest && t.Missing == nil && slices.Contains(o.targets, t.Name) }) {
		o.targets = append(o.targets, "local", target.GuestLocal)
	}
	all = slices.DeleteFunc(all, func(t target.Target) bool { return !slices.Contains(o.targets, t.Name) })
	for _, dir := range o.dirs {
		all = append(all, target.Dir(dir))
	}
	return all
}

// spliced returns a page with r's summary in place of the last one.
func spliced(path string, r *report.Report) ([]byte, error) {
	page, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w: name another file with --page", err)
	}
	parts := strings.Split(string(page), "\n"+report.Marker+"\n")
	if len(parts) != 3 {
		return nil, fmt.Errorf("%q must have two lines %s, for the summary to go between", path, report.Marker)
	}
	parts[1] = r.Summary()
	return []byte(strings.Join(parts, "\n"+report.Marker+"\n")), nil
}
