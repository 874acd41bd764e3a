package daemon

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"p2pfs/internal/errs"
)

// DetachedCommand is the hidden command that must call RunDetached.
const DetachedCommand = "run-detached"

// startTimeout leaves time to recover a large store after a crash.
const startTimeout = 3 * time.Minute

// report is one line from the detached process: notices, then Ready or Error.
type report struct {
	Notice string `json:",omitzero"`
	Ready  bool   `json:",omitzero"`
	Error  string `json:",omitzero"`
}

// Detach runs a node in a process of its own, and returns when that is ready or
// has failed. The options go through a pipe, since every user can read arguments.
func Detach(opts Options, notice func(line string)) error {
	child, reports, err := spawn(opts)
	if err != nil {
		return fmt.Errorf("can't start a background process (%w): run without --background", err)
	}
	advice := "see " + opts.Home.LogFile()
	if opts.Home == "" {
		advice = "run without --background to see why"
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	done := make(chan error, 1)
	go func() {
		for lines := json.NewDecoder(reports); ; {
			var r report
			switch err := lines.Decode(&r); {
			case err != nil:
				done <- errs.New(errs.IO, "the node ended while starting (%v): %s", child.Wait(), advice)
			case r.Error != "":
				_ = child.Wait()
				done <- errs.New(errs.IO, "%s", r.Error)
			case r.Ready:
				done <- nil
			default:
				notice(r.Notice)
				continue
			}
			return
		}
	}()
	select {
	case err := <-done:
		return err
	case <-signals:
		err = errs.New(errs.Interrupted, "interrupted: the node is stopping")
	case <-time.After(startTimeout):
		err = errs.New(errs.IO, "the node wasn't ready after %v and is stopping: %s", startTimeout, advice)
	}
	if child.Process.Signal(syscall.SIGTERM) != nil {
		_ = child.Process.Kill()
	}
	return err
}

func spawn(opts Options) (*exec.Cmd, io.Reader, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	child := exec.Command(self, DetachedCommand)
	if opts.Home != "" { // for whoever lists the processes
		child.Args = []string{self, "--home", string(opts.Home), DetachedCommand}
	}
	child.Dir = filepath.VolumeName(self) + string(filepath.Separator)
	isolate(child)
	in, err := child.StdinPipe()
	reports, err2 := child.StdoutPipe()
	if err := cmp.Or(err, err2); err != nil {
		return nil, nil, err
	}
	if err := child.Start(); err != nil {
		return nil, nil, err
	}
	// If this fails the child has ended, which its reports will show.
	_, _ = json.NewEncoder(in).Encode(opts), in.Close()
	return child, reports, nil
}

// RunDetached is the other end of Detach.
func RunDetached(in io.Reader, out io.Writer) error {
	var opts Options
	if err := json.NewDecoder(in).Decode(&opts); err != nil {
		return errs.New(errs.Invalid, "%s is for p2pfs's own use: run `p2pfs serve --background`", DetachedCommand)
	}
	// Nobody reads after Ready; what comes later is in the log as well.
	send := func(r report) { _ = json.NewEncoder(out).Encode(r) }
	err := Run(opts, Output{
		Notice:   func(line string) { send(report{Notice: line}) },
		Ready:    func() { send(report{Ready: true}) },
		Warnings: io.Discard,
	})
	if err != nil {
		send(report{Error: err.Error()})
	}
	return err
}
