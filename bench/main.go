//go:build linux

// Command bench compares p2pfs with the local disk, FUSE, sshfs and NFS.
// docs/performance.md has the method.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"p2pfs/bench/internal/report"
	"p2pfs/bench/internal/target"
)

func main() { os.Exit(run()) }

func run() (status int) {
	if played, err := target.Play(); played {
		return exit(1, err)
	}
	// Servers are in sbin, which a user's PATH may lack.
	os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	o, err := parse(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return exit(2, err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed stdout mustn't skip the teardown
	if o.Env.Work = os.Getenv(insideVar); o.Env.Work != "" {
		if err := furnish(o); err != nil {
			return exit(1, fmt.Errorf("can't prepare the namespaces: %w", err))
		}
		o.Env.Isolated = true
		return exit(1, measure(ctx, o))
	}
	if o.Env.Work, err = os.MkdirTemp(o.work, "p2pfs-bench-"); err != nil {
		return exit(1, fmt.Errorf("%w: choose another directory with --work", err))
	}
	defer os.RemoveAll(o.Env.Work)
	if status, ran := isolate(ctx, o.Env); ran {
		return status
	}
	return exit(1, measure(ctx, o))
}

func exit(status int, err error) int {
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "bench:", err)
	return status
}

// measure writes out what it has even if some work failed or was interrupted.
func measure(ctx context.Context, o *options) error {
	if len(o.scenarios) > 0 {
		return runScenarios(ctx, o)
	}
	for _, dir := range []string{o.out, o.Profile} {
		if dir == "" {
			continue
		}
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}
	r := &report.Report{Machine: machine(), Size: fmt.Sprintf("%s (%s)", o.Size.Name, o.Size.About)}
	o.Targets = o.chooseTargets()
	o.Run(ctx, r)
	r.Finish()
	encoded, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	encoded = append(encoded, '\n')
	switch {
	case o.json:
		fmt.Print(string(encoded))
	case o.markdown:
		fmt.Print(r.Markdown())
	default:
		fmt.Print(r.Text())
	}
	for kind, data := range map[string][]byte{"json": encoded, "md": []byte(r.Markdown()), "svg": r.SVG()} {
		if err := os.WriteFile(filepath.Join(o.out, "results."+kind), data, 0o644); err != nil {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "Wrote results.json, results.md and results.svg in %s.\n", o.out)
	if o.page != "" && ctx.Err() == nil && len(r.Rows) > 0 {
		page, err := spliced(o.page, r)
		if err == nil {
			err = os.WriteFile(o.page, page, 0o644)
		}
		if err != nil {
			return err
		}
	}
	switch {
	case ctx.Err() != nil:
		return errors.New("interrupted: the results are partial")
	case slices.ContainsFunc(r.Gaps, func(gap report.Gap) bool { return gap.Failed }):
		return errors.New("some work failed: the results say why under Missing")
	case len(r.Rows) == 0:
		return errors.New("nothing was measured: choose other --targets, --workloads or --rtt")
	}
	return nil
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

func machine() string {
	var name unix.Utsname
	var info unix.Sysinfo_t
	_, _ = unix.Uname(&name), unix.Sysinfo(&info)
	cpu := runtime.GOARCH
	text, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			cpu = strings.TrimSpace(value)
		}
	}
	return fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, %s, load %.1f at the start", runtime.NumCPU(), cpu,
		float64(info.Totalram)*float64(info.Unit)/(1<<30), unix.ByteSliceToString(name.Release[:]), runtime.Version(),
		float64(info.Loads[0])/(1<<unix.SI_LOAD_SHIFT))
}
