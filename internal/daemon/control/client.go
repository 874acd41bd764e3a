package control

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
)

const pollEvery = 10 * time.Millisecond

// Client talks to one running node.
type Client struct {
	Hello                   // as it was at Connect
	Context context.Context // its end interrupts Ask

	home home.Dir
	http http.Client
}

// Connect finds the home's node. It waits for one that is starting or stopping.
func Connect(dir home.Dir) (*Client, error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	c := &Client{Context: context.Background(), home: dir}
	c.http.Transport = &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, dir) }, DisableKeepAlives: true,
	}
	for deadline := time.Now().Add(quickTimeout); time.Now().Before(deadline); time.Sleep(pollEvery) {
		route := GetHello
		route.timeout = time.Until(deadline)
		hello, err := route.Ask(c, None{}, nil)
		if err == nil && !hello.Stopping {
			c.Hello = hello
			return c, nil
		}
		if !dir.Locked() {
			return nil, fmt.Errorf("%w in the home %s: start one with `p2pfs mount DIR` or `p2pfs serve`", ErrNoNode, dir)
		}
	}
	return nil, errs.New(errs.Unreachable,
		"the p2pfs that holds the home %s is starting, stopping or stuck: try again, or see %s", dir, dir.LogFile())
}

// Stop ends the node, and returns once its process has gone.
func (c *Client) Stop() (warning string, err error) {
	defer c.AwaitExit()
	return Stop.Ask(c, None{}, nil)
}

// AwaitExit waits some seconds for the process of a node that has stopped to go.
func (c *Client) AwaitExit() {
	// Running out of time is no failure: a supervisor may have started another
	// node, and in another PID namespace the number is some other process's.
	deadline := time.Now().Add(5 * time.Second)
	for (c.home.Locked() || running(c.PID)) && time.Now().Before(deadline) {
		time.Sleep(pollEvery)
	}
}

// Ask makes the request. progress may be nil.
func (r Route[In, Out]) Ask(c *Client, in In, progress Progress) (out Out, err error) {
	ctx, cancel := context.WithCancel(c.Context)
	defer cancel()
	giveUp := time.AfterFunc(cmp.Or(r.timeout, slowTimeout), cancel)
	defer giveUp.Stop()
	last, err := c.post(ctx, r.name, in, func(line string) {
		if r.timeout == 0 {
			giveUp.Reset(slowTimeout)
		}
		if line != "" && progress != nil {
			progress(line)
		}
	})
	switch {
	case err != nil && c.Context.Err() != nil:
		return out, c.Context.Err()
	case err != nil && ctx.Err() != nil:
		return out, c.errSilent()
	case err != nil:
		return out, c.errBroken(err)
	case last.Error != "":
		return out, errs.New(last.Kind, "%s", last.Error)
	}
	return out, json.Unmarshal(last.Result, &out)
}

var errOtherVersion = errs.New(errs.Unsupported, "the running node is another version of p2pfs: stop it, and start it again")

func (c *Client) errSilent() error {
	return errs.New(errs.Unreachable, "the node (process %d) didn't answer in time: see %s", c.PID, c.home.LogFile())
}

// errBroken is for a request that has failed on its way.
func (c *Client) errBroken(err error) error {
	if errors.Is(err, errOtherVersion) {
		return err
	}
	return errs.New(errs.Unreachable, "no answer from the node (%v): see %s", err, c.home.LogFile())
}

// request returns the lines of a reply.
func (c *Client) request(ctx context.Context, name string, in any) (io.ReadCloser, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://node/v1/"+name, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	reply, err := c.http.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // without the made-up URL
	}
	if reply.StatusCode != http.StatusOK {
		_ = reply.Body.Close()
		return nil, errOtherVersion
	}
	return reply.Body, nil
}

func (c *Client) post(ctx context.Context, name string, in any, progress Progress) (event, error) {
	body, err := c.request(ctx, name, in)
	if err != nil {
		return event{}, err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var e event
		if err := lines.Decode(&e); err != nil || e.Result != nil || e.Error != "" {
			return e, err
		}
		progress(e.Progress)
	}
}
