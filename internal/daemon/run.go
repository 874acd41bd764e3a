package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"runtime/pprof"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
)

// The heap may grow freely while it is small, and is collected harder near the limit.
const (
	memoryLimit = 400 << 20 // bytes
	gcPercent   = 300
)

// Run gives the whole process to a node, until that is stopped by a signal or a command.
func Run(opts Options, out Output) error {
	// With a handler, a write to a closed terminal or pipe fails instead of ending the process.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	// The handlers stay until the process exits, so that a second signal can't cut the flush short.
	signalled, _ := signal.NotifyContext(context.Background(), signals...)

	limitMemory()
	if opts.CPUProfile != "" {
		f, err := os.Create(opts.CPUProfile)
		if err != nil {
			return fmt.Errorf("can't write the CPU profile (%w): change or unset P2PFS_CPU_PROFILE", err)
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	for remounts := []control.MountRequest(nil); ; {
		i, err := launch(signalled, opts, out, remounts, logAsProcess)
		if err != nil {
			return err
		}
		d := i.d
		d.tellSystemd(systemd.SdNotifyReady)
		unwatch := context.AfterFunc(signalled, d.end)
		if <-i.Stopping(); !d.restarts() {
			d.tellSystemd(systemd.SdNotifyStopping)
		}
		<-i.closed
		if unwatch(); d.stopWarning() != "" {
			d.out.Notice("Warning: " + d.stopWarning())
		}
		if !d.restarts() || signalled.Err() != nil {
			return d.stopErr
		}
		opts, out.Ready, remounts = Options{Home: opts.Home}, nil, i.remounts
	}
}

func limitMemory() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

// logAsProcess has the node's log take what libraries say, and the trace of a crash.
func logAsProcess(log *slog.Logger, file *home.Log) {
	slog.SetDefault(log)
	file.TakeCrashes()
}

// tellSystemd does nothing unless a unit of Type=notify started this process.
func (d *daemon) tellSystemd(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.Warn("can't reach systemd", "err", err)
	}
}
