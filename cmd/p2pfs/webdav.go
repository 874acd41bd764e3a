package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/gateway"
	"p2pfs/internal/daemon/share"
	"p2pfs/internal/units"
)

func webdavCommand() *cobra.Command {
	var request gateway.Request
	var stop bool
	cmd := withJSON(&cobra.Command{
		Use:   "webdav",
		Short: "Serve the volume to file managers, phones and other WebDAV clients",
		Long: `Webdav has the running node serve the volume, prints the URL, the user and the
password, and returns. The node remembers all of it across restarts, until --stop.
Run it again to see them, or to change a flag; those that you leave out stay.
Any address but the loopback address needs --tls-cert and --tls-key.`,
		Example: `  p2pfs webdav
  p2pfs webdav --listen :8443 --tls-cert cert.pem --tls-key key.pem --read-only
  p2pfs webdav --stop`,
		PreRunE: func(*cobra.Command, []string) error {
			if stop && request != (gateway.Request{}) {
				return errors.New("--stop goes with no other flag")
			} else if (request.CertFile == "") != (request.KeyFile == "") {
				return errors.New("give both --tls-cert and --tls-key")
			}
			return nil
		},
		RunE: action(func(c *call) error {
			if stop {
				return tell(ask(c, control.StopWebDAV, none))
			}
			return startWebDAV(c, request)
		}),
	})
	flags := cmd.Flags()
	flags.Var(parsed(&request.Listen, "", gateway.ParseAddress), "listen", "the `HOST:PORT` to listen on (default a free port of 127.0.0.1)")
	addToggle(flags, &request.ReadOnly, "read-only", "refuse all changes")
	flags.Var(parsed(&request.CertFile, "", absoluteFile), "tls-cert", "the PEM `FILE` with the certificate and its chain")
	flags.Var(parsed(&request.KeyFile, "", absoluteFile), "tls-key", "the PEM `FILE` with the certificate's private key")
	flags.BoolVar(&stop, "stop", false, "turn WebDAV off, and void its password")
	return cmd
}

// absoluteFile leaves symlinks as they are, since a certificate is often renewed by changing one.
func absoluteFile(text string) (string, error) {
	if text == "" {
		return "", errors.New("it is empty")
	}
	return filepath.Abs(text)
}

func startWebDAV(c *call, request gateway.Request) error {
	if err := c.connect(); err != nil {
		return err
	} else if c.client.Temporary {
		return daemon.ErrTemporary
	}
	reply, err := ask(c, control.StartWebDAV, request)
	if err != nil {
		return err
	}
	access := reply.Answer
	if warn(reply.Warnings...); access.ReadOnly {
		say("It is read-only. On a machine that may write, --read-only=false allows changes.")
	}
	return c.print(access, table([][]string{{"url:", access.URL}, {"user:", access.User}, {"password:", access.Password}})...)
}

func shareCommand() *cobra.Command {
	life, list, revoke := share.DefaultLife, false, ""
	cmd := withJSON(&cobra.Command{
		Use:   "share PATH",
		Short: "Print a link from which anyone can download one file or folder",
		Long: `Share prints a URL on this node's WebDAV server. Whoever has it can download PATH
with no password, a folder as a zip, and can change nothing. They get what is there
at the time, with later edits and new files in the folder. The link stops working
if PATH is moved or deleted, or if another file or folder takes its place.`,
		Example: `  p2pfs share ~/shared/photos --expires 2d
  p2pfs share --list
  p2pfs share --revoke ~/shared/photos`,
		Args: func(cmd *cobra.Command, args []string) error {
			if !list && revoke == "" {
				return atMostOne("path", true)(cmd, args)
			} else if len(args) > 0 || list && revoke != "" || cmd.Flags().Changed("expires") {
				return errors.New("give just one of a path, --list and --revoke; only a path takes --expires")
			}
			return nil
		},
		RunE: action(func(c *call) error {
			if list {
				reply, err := ask(c, control.Links, none)
				warn(reply.Warnings...)
				return linkListing.print(c, reply.Answer, err)
			} else if revoke != "" {
				return revokeLinks(c, revoke)
			}
			return makeLink(c, life)
		}),
	})
	flags := cmd.Flags()
	flags.Var(parsed(&life, units.Duration(life), parseLinkLife), "expires", "after what `DURATION` the link stops working, or never")
	flags.BoolVar(&list, "list", false, "list this machine's links")
	flags.Var(nonEmpty(&revoke), "revoke", "end the `LINK` with that ID or URL, or all links to that path")
	return cmd
}

func parseLinkLife(text string) (time.Duration, error) {
	if strings.EqualFold(strings.TrimSpace(text), "never") {
		return units.MaxDuration, nil
	}
	life, err := units.ParseDuration(text)
	if err == nil && life < time.Second {
		err = errors.New("use at least 1s, or never")
	}
	return life, err
}

var linkListing = listing[control.Link]{
	empty:  "This machine has no share links.",
	header: []string{"ID", "EXPIRES", "STATE", "PATH", "URL"},
	row: func(l control.Link) []string {
		return []string{l.ID, timeOr(l.Expires, "never"), l.State, typedPath(exact(l.ShownPath, l.PathBytes)), l.URL}
	},
}

func makeLink(c *call, life time.Duration) error {
	path, err := volumePath(c, c.args[0])
	if err != nil {
		return err
	}
	reply, err := ask(c, control.MakeLink, control.LinkRequest{Path: path, Life: life})
	if err != nil {
		return err
	}
	link := reply.Answer
	warn(reply.Warnings...)
	say(fmt.Sprintf("Anyone with this link can download %s until %s. End it with `p2pfs share --revoke %s`.",
		typedPath(exact(link.ShownPath, link.PathBytes)), timeOr(link.Expires, "you revoke it"), link.ID))
	return c.print(link, link.URL)
}

func revokeLinks(c *call, text string) error {
	path, _ := volumePath(c, text) // it may be an ID or a URL
	links, err := ask(c, control.RevokeLinks, control.RevokeLinksRequest{Text: text, Path: path})
	if err != nil {
		return err
	}
	say("Revoked " + several(len(links), "link") + ".")
	return c.print(links)
}
