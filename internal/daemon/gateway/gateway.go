// Package gateway is a node's HTTP server for WebDAV and share links: its remembered settings, its address,
// TLS, the password, and the limits on clients. It imports webdav and share, which answer the requests.
package gateway

import (
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/internal/daemon/share"
	"p2pfs/internal/daemon/webdav"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
)

// retryEvery is how often remembered settings that have failed are tried again. At boot, an address may come late.
const retryEvery = 5 * time.Second

// Config is what a gateway needs of its node.
type Config struct {
	Volume          func() (*vfs.Volume, error)
	ReadOnly        bool // the member can't write
	Settings, Links share.Record
	Log             *slog.Logger
}

// Access is what a WebDAV client needs.
type Access struct {
	URL      string `json:"url"`
	User     string `json:"user"`
	Password string `json:"password"`
	ReadOnly bool   `json:"read_only"`
}

// Status says how a gateway that has been turned on is. It holds no secret.
type Status struct {
	URL      string `json:"url,omitzero"`
	ReadOnly bool   `json:"read_only"`
	Links    int    `json:"links"`
	Error    string `json:"error,omitzero"` // why it doesn't run
}

// state is how the gateway is. The zero state is off.
type state struct {
	settings settings // zero too if they are damaged
	server   *server
	err      error // why there is no server
}

// Gateway is safe for concurrent use.
type Gateway struct {
	cfg   Config
	links *share.Table
	retry *syncutil.Group
	state atomic.Pointer[state]

	changing sync.Mutex // puts changes of the state in order; nothing else waits for it
}

// Open starts the server if the home remembers one. Whatever keeps that from running shows in Status.
func Open(cfg Config) *Gateway {
	g := &Gateway{cfg: cfg, links: share.Open(cfg.Links), retry: syncutil.NewGroup()}
	var remembered settings
	text, err := cfg.Settings.Read()
	if err == nil && text != nil {
		if err = json.Unmarshal(text, &remembered); err == nil {
			err = remembered.check()
		}
	}
	if g.state.Store(new(state)); err != nil {
		g.state.Store(&state{err: errs.New(errs.Corrupt, "its settings can't be read (%w): run `p2pfs webdav --stop`, and turn it on anew", err)})
	} else if text != nil {
		g.resume(remembered)
	}
	if err := g.state.Load().err; err != nil {
		cfg.Log.Warn("WebDAV isn't running", "err", err)
	}
	return g
}

// resume runs the server with the remembered settings, or keeps trying to.
func (g *Gateway) resume(s settings) {
	cert, err := loadCertificate(s)
	if err == nil {
		err = g.run(s, cert, false)
	}
	if err == nil {
		return
	}
	failed := &state{settings: s, err: err}
	g.state.Store(failed)
	g.retry.Go(func(ctx context.Context) {
		if syncutil.Sleep(ctx, retryEvery) == nil {
			g.changing.Lock()
			defer g.changing.Unlock()
			if g.state.Load() == failed {
				g.resume(s)
			}
		}
	})
}

// loadCertificate returns nil for settings without TLS.
func loadCertificate(s settings) (*certificate, error) {
	if s.CertFile == "" {
		return nil, nil
	}
	cert := &certificate{certFile: s.CertFile, keyFile: s.KeyFile}
	return cert, cert.load()
}

func (g *Gateway) openView(ctx context.Context, readOnly bool) (*pathfs.FS, error) {
	volume, err := g.cfg.Volume()
	if err != nil {
		return nil, err
	}
	return pathfs.Open(ctx, volume, pathfs.Options{ReadOnly: readOnly})
}

// run starts a server where none runs. With remember, it answers nobody before the home has the settings.
func (g *Gateway) run(s settings, cert *certificate, remember bool) error {
	readOnly := s.ReadOnly || g.cfg.ReadOnly
	view, err := g.openView(context.Background(), readOnly)
	if err != nil {
		return err
	}
	listener, origin, err := listen(&s, cert)
	if err == nil && remember {
		text, _ := json.MarshalIndent(s, "", "  ") // it has only strings and booleans
		if err = g.cfg.Settings.Write(text); err != nil {
			_ = listener.Close()
		}
	}
	if err != nil {
		_ = view.Close() // nothing has used it
		return err
	}
	running := newServer(origin, s.Password, view, readOnly, g.links, g.cfg.Log)
	running.serve(listener)
	g.state.Store(&state{settings: s, server: running})
	g.cfg.Log.Info("serving WebDAV", "url", origin+webdav.Prefix, "read_only", readOnly)
	return nil
}

// Start turns the server on, or changes it. If that fails, it goes on as it was. If nothing changes, its clients notice nothing.
func (g *Gateway) Start(r Request) (Access, error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	old := g.state.Load()
	if g.retry.Context().Err() != nil {
		return Access{}, errs.New(errs.Interrupted, "the node is stopping")
	} else if old.err != nil && old.settings == (settings{}) {
		return Access{}, old.err // they may have been read-only
	}
	if s := old.settings.with(r); s != old.settings || old.server == nil {
		if err := g.change(old, s); err != nil {
			return Access{}, err
		}
	}
	now := g.state.Load()
	return Access{now.server.origin + webdav.Prefix, userName, now.settings.Password, now.settings.ReadOnly || g.cfg.ReadOnly}, nil
}

func (g *Gateway) change(old *state, s settings) error {
	if err := s.check(); err != nil {
		return err
	}
	cert, err := loadCertificate(s)
	if err != nil {
		return err
	}
	if old.server != nil {
		old.server.close() // the new one may need its port
	}
	if err = g.run(s, cert, true); err != nil && old.server != nil {
		g.resume(old.settings)
	}
	return err
}

// Stop turns the server off, and forgets its settings and its password. The links stay, and work again once it is on.
func (g *Gateway) Stop() (wasOn bool, err error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	old := g.state.Swap(new(state))
	if old.server != nil {
		old.server.close()
	}
	if err := g.cfg.Settings.Write(nil); err != nil {
		return true, errs.New(errs.IO, "WebDAV has stopped, but would start again with the node: %w", err)
	}
	return *old != state{}, nil
}

// Close ends the server, which the home still remembers. It returns once no request is using the node.
func (g *Gateway) Close() {
	g.retry.Stop()
	g.changing.Lock()
	defer g.changing.Unlock()
	if old := g.state.Swap(new(state)); old.server != nil {
		old.server.close()
	}
}

// Status returns nil if the gateway is off.
func (g *Gateway) Status() *Status {
	now := g.state.Load()
	s := &Status{ReadOnly: now.settings.ReadOnly || g.cfg.ReadOnly, Links: g.links.Count()}
	switch {
	case now.server != nil:
		s.URL = now.server.origin + webdav.Prefix
	case now.err != nil:
		s.Error = now.err.Error()
	default:
		return nil
	}
	return s
}
