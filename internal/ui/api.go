package ui

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"p2pfs/internal/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/node"
	"p2pfs/internal/pin"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

// pageSize is the most rows in one answer.
const pageSize = 100

// escaped is a path from the top of the volume, or a name. It travels percent-encoded, as JSON would change bytes that aren't UTF-8.
type escaped string

func (e escaped) MarshalText() ([]byte, error) {
	return []byte(strings.ReplaceAll(url.PathEscape(string(e)), "%2F", "/")), nil
}

func (e *escaped) UnmarshalText(text []byte) error {
	plain, err := url.PathUnescape(string(text))
	*e = escaped(plain)
	return err
}

// request has the arguments of every route.
type request struct {
	Path  escaped
	After escaped   // the last name of the page before, or in a search its path
	Skip  int       // rows of the pages before
	Time  time.Time // of a version, as its history gives it
	Keep  string
	Query string

	Role, Expires, To string
}

// rows is one page of a list.
type rows[T any] struct {
	Rows     []T      `json:"rows"`
	More     bool     `json:"more"`
	Warnings []string `json:"warnings,omitempty"`
}

// paged translates the page of all that follows skip items.
func paged[In, Out any](all []In, skip, size int, translate func(In) Out) rows[Out] {
	all = all[min(max(skip, 0), len(all)):]
	out := rows[Out]{Rows: []Out{}, More: len(all) > size}
	for _, it := range all[:min(len(all), size)] {
		out.Rows = append(out.Rows, translate(it))
	}
	return out
}

func (s *Server) routes() {
	route(s, "status", s.status)
	route(s, "invite", s.invite)
	route(s, "search", s.search)
	onVolume(s, "list", s.list)
	onVolume(s, "history", history)
	onVolume(s, "trash", trash)
	onVolume(s, "restore", restore)
	onVolume(s, "peek", peek)
	onVolume(s, "download", s.offer)
	onVolume(s, "conflicts", s.conflicts)
	onVolume(s, "settle", settle)
}

// route answers with the result or a failure. Each step of the work has a deadline, and it ends when the page goes.
func route[Out any](s *Server, name string, answer func(context.Context, request) (Out, error)) {
	s.api.HandleFunc("POST /api/"+name, func(w http.ResponseWriter, r *http.Request) {
		conn := http.NewResponseController(w)
		var in request
		var out any
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&in)
		_, _ = conn.SetReadDeadline(time.Time{}), conn.SetWriteDeadline(time.Time{})
		if err != nil {
			err = errs.New(errs.Invalid, "the node can't read the request (%w): it may be too long", err)
		} else {
			out, err = answer(r.Context(), in)
		}
		if err != nil {
			out = failureOf(err, in)
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = conn.SetWriteDeadline(time.Now().Add(patience)), json.NewEncoder(w).Encode(out)
	})
}

// onVolume is route for what needs the keys.
func onVolume[Out any](s *Server, name string, answer func(context.Context, *vfs.Volume, request) (Out, error)) {
	route(s, name, func(ctx context.Context, r request) (out Out, err error) {
		v, err := s.node.Past()
		if err != nil {
			return out, err
		}
		return answer(ctx, v, r)
	})
}

type overview struct {
	Status  control.Status `json:"status"`
	Outlook node.Outlook   `json:"outlook"`
	Pins    rows[pinned]   `json:"pins"`
}

type pinned struct {
	pin.Tree
	Path escaped `json:"volume_path"`
}

func (s *Server) status(context.Context, request) (overview, error) {
	status, err := s.process.Status()
	if err != nil {
		return overview{}, err
	}
	var trees []pin.Tree
	if keeper, err := s.node.Pins(); err == nil { // a storage-only member has none
		trees = keeper.List()
	}
	pins := paged(trees, 0, pageSize, func(t pin.Tree) pinned { return pinned{t, escaped(t.Path)} })
	return overview{status, s.node.Outlook(status.Status), pins}, nil
}

func (s *Server) invite(_ context.Context, r request) (string, error) {
	validFor, err := units.ParseDuration(r.Expires)
	if err != nil {
		return "", err
	}
	return s.process.Invite(control.InviteRequest{Role: r.Role, ValidFor: validFor, To: strings.TrimSpace(r.To)})
}
