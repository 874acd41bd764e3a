package control

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
)

// A request for filesPath turns its connection into one of package pathfs. The client says no more until it has the answer.
const (
	filesPath = "/v1/files"
	upgrade   = "Connection: Upgrade\r\nUpgrade: p2pfs-files\r\n\r\n"
)

// HandleFiles has s answer Client.Files, with each connection served in a group. It must come before Serve.
func (s *Server) HandleFiles(clients *syncutil.Group, volume func() (*vfs.Volume, error)) {
	s.mux.HandleFunc("GET "+filesPath, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		_, err = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n"+upgrade)
		if err != nil || !clients.Go(func(ctx context.Context) { pathfs.Serve(ctx, conn, volume) }) {
			_ = conn.Close()
		}
	})
}

// Files returns a view of the node's volume, on a connection of its own. It must be closed.
func (c *Client) Files(ctx context.Context, opts pathfs.Options) (*pathfs.FS, error) {
	limited, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	status := 0
	conn, err := dial(limited, c.home)
	if err == nil {
		if status, err = askForFiles(limited, conn); status == http.StatusSwitchingProtocols {
			return pathfs.Dial(ctx, conn, opts)
		}
		_ = conn.Close()
	}
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case err != nil: // the cause isn't wrapped, as a missing socket must not look like a missing file
		return nil, errs.New(errs.Unreachable, "no answer from the node (%v): see %s", err.Error(), c.home.LogFile())
	}
	return nil, errs.New(errs.Unsupported, "the running node is another version of p2pfs: stop it, and start it again")
}

func askForFiles(ctx context.Context, conn net.Conn) (status int, err error) {
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	defer stop()
	if _, err := io.WriteString(conn, "GET "+filesPath+" HTTP/1.1\r\nHost: node\r\n"+upgrade); err != nil {
		return 0, err
	}
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0, err
	}
	defer reply.Body.Close()
	if !stop() {
		return 0, ctx.Err()
	}
	return reply.StatusCode, nil
}
