//go:build linux

// Package work is the timed operations, and the agent that does them for one
// client, on the host or in a guest. It imports nothing of the project.
package work

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// Op names an operation.
type Op string

// The operations, and the fields of a Request that they use besides Dir.
const (
	Mkdir       Op = "mkdir"
	MountNFS    Op = "mount"        // Args: the source and the options
	Command     Op = "command"      // Args
	Andrew      Op = "andrew"       // Seed; Count units are compiled
	MakeFiles   Op = "make files"   // Seed, Count, PerDir
	ReadFiles   Op = "read files"   // Seed, Count, PerDir
	Write       Op = "write"        // Seed, Bytes, Fsync
	Read        Op = "read"         // Want, Patient
	WriteRandom Op = "write random" // Seed, Bytes, Count, after a Write of the same Seed and Bytes
	ReadRandom  Op = "read random"  // the same, after WriteRandom
	Sum         Op = "sum"
	Verify      Op = "verify" // Want, Patient
)

// Request is one operation in one directory.
type Request struct {
	Op                   Op
	Dir                  string
	Args                 []string
	Seed                 uint64
	Count, PerDir, Bytes int
	Fsync                bool
	Want                 Digest
	Patient              bool // the file system may show old data for a while
	Touch                int  // bytes of memory to touch before timing
}

// Reply is what came of a Request.
type Reply struct {
	Seconds float64
	End     time.Time // of the timed part
	Phases  []float64 // seconds, by AndrewPhases
	Digest  Digest    // of what the directory should now hold
	Lines   int       // that a Command printed
	Error   string
}

type job struct {
	Request
	Reply
}

var ops = map[Op]func(*job) error{
	Mkdir:    func(j *job) error { return os.MkdirAll(j.Dir, 0o755) },
	MountNFS: func(j *job) error { return syscall.Mount(j.Args[0], j.Dir, "nfs", 0, j.Args[1]) },
	Command:  (*job).command, Andrew: (*job).andrew,
	MakeFiles: (*job).makeFiles, ReadFiles: (*job).readFiles,
	Write: (*job).write, Read: (*job).read,
	WriteRandom: (*job).writeRandom, ReadRandom: (*job).readRandom,
	Sum: (*job).sum, Verify: (*job).verify,
}

// Do does one operation.
func Do(request Request) Reply {
	j := &job{Request: request}
	if op := ops[j.Op]; op == nil {
		j.Error = fmt.Sprintf("no operation is called %q", j.Op)
	} else if err := op(j); err != nil {
		j.Error = fmt.Sprintf("%s: %v", j.Op, err)
	}
	return j.Reply
}

// Serve answers the harness's requests, in JSON, until they end.
func Serve(in io.Reader, out io.Writer) error {
	for requests, replies := json.NewDecoder(in), json.NewEncoder(out); ; {
		var request Request
		if err := requests.Decode(&request); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := replies.Encode(Do(request)); err != nil {
			return err
		}
	}
}

func (j *job) timed(work func() error) error {
	if err := touch(j.Touch); err != nil {
		return fmt.Errorf("touching memory: %w", err)
	}
	start := time.Now()
	err := work()
	j.End = time.Now()
	j.Seconds = j.End.Sub(start).Seconds()
	return err
}

// touch uses and frees up to half of the free memory. A virtual machine hands
// idle pages back to its host, and whoever needs them next pays for that.
func touch(size int) error {
	var info syscall.Sysinfo_t
	if err := syscall.Sysinfo(&info); err != nil {
		return err
	}
	if size = int(min(uint64(size), uint64(info.Freeram)*uint64(info.Unit)/2)); size == 0 { //nolint:unconvert // Freeram's width varies
		return nil
	}
	pages, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE|syscall.MAP_ANON|syscall.MAP_POPULATE)
	if err != nil {
		return err
	}
	return syscall.Munmap(pages)
}

func (j *job) command() error {
	return j.timed(func() error {
		out, err := run(j.Dir, j.Args...)
		j.Lines = bytes.Count(out, []byte("\n"))
		return err
	})
}

// run runs a program that sees none of the user's settings.
func run(dir string, args ...string) ([]byte, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + os.TempDir(), "LC_ALL=C", "TZ=UTC0", "GIT_CONFIG_NOSYSTEM=1"}
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %.300q", args[0], err, complaint.Bytes())
	}
	return out, err
}
