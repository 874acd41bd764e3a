//go:build windows || (cgo && (darwin || fuse3))

package cgofs

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"time"

	"github.com/winfsp/cgofuse/fuse"
	"golang.org/x/time/rate"

	"p2pfs/internal/errs"
	"p2pfs/internal/mount/names"
	"p2pfs/internal/vfs"
)

const mountTimeout = 30 * time.Second

// systems is what differs between them.
var systems = map[string]struct {
	options          string
	missing, refused string // the ways out
}{
	"linux": {
		"subtype=p2pfs,nosuid,nodev,max_idle_threads=10," + libfuseOptions,
		"libfuse is missing; install the fuse3 package (`sudo apt install fuse3`)",
		"try a folder of your own on a local disk",
	},
	"darwin": {
		// Only with auto_cache does an open drop the pages of a changed file. FUSE-T heeds only noattrcache.
		"use_ino,auto_cache,noattrcache,novncache," + libfuseOptions,
		"no FUSE driver is installed; install macFUSE (`brew install --cask macfuse`) or FUSE-T (https://www.fuse-t.org)",
		"macFUSE must first be allowed in System Settings, under Privacy & Security",
	},
	"windows": {
		// The files belong to whoever mounts. Without FlushOnCleanup, which older versions ignore, a close doesn't wait.
		"uid=-1,gid=-1,create_file_umask=133,create_dir_umask=022,FileInfoTimeout=0,FlushOnCleanup=1,FileSystemName=p2pfs,rellinks",
		"WinFsp is missing; install it (`winget install WinFsp.WinFsp`, or from https://winfsp.dev)",
		"try a free drive such as X:",
	},
}

const libfuseOptions = "attr_timeout=0,entry_timeout=0,negative_timeout=0,default_permissions"

// Config is one mount.
type Config struct {
	Dir, Name  string
	AllowOther bool
	Rules      names.Rules
	Log        *slog.Logger
	Visible    func() bool                                      // whether the system shows the mount yet
	Meter      func(op string, took time.Duration, failed bool) // may be nil
}

func (c Config) options(readOnly bool) []string {
	quote := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace
	all := []string{systems[runtime.GOOS].options, "fsname=" + quote(c.Name)}
	switch {
	case onWindows && c.AllowOther:
		all = append(all, "umask=022")
	case onWindows:
		all = append(all, "umask=077")
	case c.AllowOther:
		all = append(all, "allow_other")
	}
	if label := filepath.Base(c.Dir); runtime.GOOS == "darwin" {
		// The mount helper parses the options a second time.
		all = append(all, "volname="+strings.NewReplacer(`\`, " ", ",", " ").Replace(label))
	}
	if readOnly {
		all = append(all, "ro")
	}
	return []string{"-o", strings.Join(all, ",")}
}

// Check says what to install if the system has no FUSE library.
func Check() (err error) {
	defer func() {
		if recover() != nil { // cgofuse has no other way to tell
			err = errs.New(errs.Unsupported, "%s, or use `p2pfs serve`, which needs none", systems[runtime.GOOS].missing)
		}
	}()
	_, err = fuse.OptParse(nil, "")
	return err
}

// Host serves one mount.
type Host struct {
	adapter *adapter
	fuse    *fuse.FileSystemHost
	ended   chan struct{}
}

// Mount returns once fs is mounted. Check must have passed.
func Mount(fs *vfs.FS, c Config) (*Host, error) {
	a := &adapter{
		fs: fs, rules: c.Rules, allowOther: c.AllowOther,
		log: c.Log, logLimit: rate.NewLimiter(1, 20),
	}
	a.life, a.end = context.WithCancel(context.Background())
	var served fuse.FileSystemInterface = a
	if c.Meter != nil {
		served = metered{a, c.Meter}
	}
	h := &Host{a, fuse.NewFileSystemHost(served), make(chan struct{})}
	h.fuse.SetUseIno(true)
	h.fuse.SetCapOpenTrunc(true) // or other nodes would see the file empty until its close
	h.fuse.SetCapCaseInsensitive(onWindows)
	h.fuse.SetCapReaddirPlus(onWindows)
	go func() {
		defer close(h.ended)
		h.fuse.Mount(c.Dir, c.options(fs.ReadOnly()))
	}()
	if !h.await(c.Visible) {
		h.Exit()
		h.Close()
		return nil, errs.New(errs.IO, "FUSE didn't mount on %q, and tells why only without --background; %s", c.Dir, systems[runtime.GOOS].refused)
	}
	return h, nil
}

func (h *Host) await(visible func() bool) bool {
	for deadline := time.Now().Add(mountTimeout); time.Now().Before(deadline); {
		if h.adapter.started.Load() && visible() {
			h.ignoreSignals()
			return true
		}
		select {
		case <-h.ended:
			return false
		case <-time.After(5 * time.Millisecond):
		}
	}
	return false
}

// ignoreSignals keeps cgofuse from unmounting by force at SIGINT and SIGTERM,
// before the node has had the kernel's changed pages. It has no setting for that.
func (h *Host) ignoreSignals() {
	if field := reflect.ValueOf(h.fuse).Elem().FieldByName("sigc"); field.IsValid() && field.Type() == reflect.TypeFor[chan os.Signal]() {
		signal.Stop(*(*chan os.Signal)(field.Addr().UnsafePointer()))
	}
}

// Ended is closed once the system has let go of the mount.
func (h *Host) Ended() <-chan struct{} { return h.ended }

// Exit unmounts by force.
func (h *Host) Exit() { h.fuse.Unmount() }

// Close refuses further requests, and releases the files that are open.
func (h *Host) Close() { h.adapter.close() }

// OpenFiles returns the paths of the files that are open, each with whether for writing.
func (h *Host) OpenFiles() map[string]bool {
	paths := map[string]bool{}
	for _, open := range h.adapter.handles.all() {
		if open.file != nil {
			paths[open.path] = paths[open.path] || open.writes
		}
	}
	return paths
}
