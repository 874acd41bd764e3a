package home

import (
	"os"
	"runtime/debug"
	"sync"
)

// maxLog bounds the log, in bytes. One older log of that size is kept beside it.
const maxLog = 4 << 20

// Log is the home's log. It is safe for concurrent use.
type Log struct {
	path string

	mu      sync.Mutex
	file    *os.File
	size    int64
	crashes bool // see TakeCrashes
}

// OpenLog opens the log for appending.
func (h *Home) OpenLog() (*Log, error) {
	l := &Log{path: h.LogFile()}
	if err := l.open(); err != nil {
		return nil, h.unusable(err)
	}
	return l, nil
}

func (l *Log) open() error {
	f, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	l.file, l.size = f, 0
	if info, err := f.Stat(); err == nil {
		l.size = info.Size()
	}
	if l.crashes {
		return debug.SetCrashOutput(f, debug.CrashOptions{})
	}
	return nil
}

// TakeCrashes has the log take the trace if the process crashes.
func (l *Log) TakeCrashes() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.crashes = true
	_ = debug.SetCrashOutput(l.file, debug.CrashOptions{}) // the trace still goes to stderr
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return 0, os.ErrClosed
	}
	if l.size+int64(len(p)) > maxLog {
		l.close()
		if os.Rename(l.path, l.path+".old") != nil {
			_ = os.Truncate(l.path, 0)
		}
		if err := l.open(); err != nil {
			return 0, err
		}
	}
	n, err := l.file.Write(p)
	l.size += int64(n)
	return n, err
}

// close lets go of both descriptors, since Windows can't rename an open file.
func (l *Log) close() {
	if l.crashes {
		_ = debug.SetCrashOutput(nil, debug.CrashOptions{})
	}
	_ = l.file.Close()
}

// Close ends the log.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.close()
	l.file = nil
}
