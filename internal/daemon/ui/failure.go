package ui

import (
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/node/search"
	"p2pfs/internal/vfs"
)

// failure is the reply to a request that failed.
type failure struct {
	Error string `json:"error"`
	// Stale is set if what the page displays is no longer so.
	Stale bool `json:"stale,omitempty"`
	// General is set if requests about other files would fail too.
	General bool `json:"general,omitempty"`
	// Query is a wrong query in three parts, with the mistake in the middle.
	Query []string `json:"query,omitempty"`
}

func failureOf(err error, r request) failure {
	if m, ok := errors.AsType[*search.Mistake](err); ok {
		return failure{Error: m.Problem, Query: []string{r.Query[:m.From], r.Query[m.From:m.To], r.Query[m.To:]}}
	}
	kind := errs.KindOf(err)
	return failure{
		Error: explain(err), Stale: errors.Is(err, vfs.ErrChanged) || kind == errs.NotExist,
		General: kind == errs.Unreachable || kind == errs.NoSpace || kind == errs.ReadOnly,
	}
}

// reply answers with a result, or else with the failure.
func reply(w http.ResponseWriter, in request, out any, err error) {
	if err != nil {
		out = failureOf(err, in)
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(requestTimeout)), json.NewEncoder(w).Encode(out)
}

// unreadable words an error of decoding a request, and returns nil for nil.
func unreadable(err error) error {
	if err == nil {
		return nil
	}
	return errs.New(errs.Invalid, "the node can't read the request (%w): it may be too long", err)
}

// explain words an error for somebody who has only the page.
func explain(err error) string {
	switch kind := errs.KindOf(err); {
	case errors.Is(err, vfs.ErrChanged):
		return "it has changed since it was shown, so nothing was done: look at it again"
	case kind == errs.Unreachable:
		return "some of the data can't be reached now: see in the overview whether machines are offline, and try again"
	case err.Error() == errs.ReadOnly.Error():
		return "this machine may only read"
	case kind == errs.Corrupt:
		return "some of the data is damaged: try again when all machines are online, or take an earlier version from the history"
	}
	return reword(err.Error())
}

var (
	// views names the page's counterparts of commands.
	views = strings.NewReplacer("`p2pfs status`", "the overview", "`p2pfs members`", "the overview", "`p2pfs trash`", "the trash",
		"`p2pfs history`", "its history", "`p2pfs conflicts`", "the page of conflicts")
	// commandAdvice matches from the first clause after the cause that names a command or a flag.
	commandAdvice = regexp.MustCompile("(?s)(?:[:;]|, (?:and|or)) (?:[^:;,]*(?:`p2pfs | --[a-z])).*")
	blockID       = regexp.MustCompile(`\b(?:block|inode|directory) (?:[0-9a-f]{16}|baf[a-z2-7]{50,})\b`)
)

// reword adapts a message that the commands print too. Those have the form "cause: advice".
func reword(message string) string {
	return commandAdvice.ReplaceAllString(views.Replace(withoutIDs(message)), "")
}

func withoutIDs(message string) string { return blockID.ReplaceAllString(message, "a part of it") }
