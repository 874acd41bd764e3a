package webdav

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/daemon/httpfile"
)

const maxConditions = 256

var (
	errBadIf        = httpfile.Refuse(http.StatusBadRequest, "the If header isn't valid")
	errPrecondition = httpfile.Refuse(http.StatusPreconditionFailed, "it isn't as the request expects: it has changed, or a lock has ended")
)

// condition is a lock token or an entity tag that a resource must have, or with not must lack.
type condition struct {
	not         bool
	token, etag string
}

// conditionList is conditions that must all hold.
type conditionList struct {
	url string // of the resource, or empty for the request's own
	all []condition
}

// ifHeader is the header of RFC 4918, section 10.4. It holds if it is empty, or if any of its lists does.
type ifHeader []conditionList

var ifWord = regexp.MustCompile(`<[^<>]+>|\[[^\]]+\]|(?i:not)|\S`)

func parseIf(text string) (lists ifHeader, err error) {
	var url string
	var list *conditionList // the one that is open
	var not bool
	words := ifWord.FindAllString(text, -1)
	if len(words) > 4*maxConditions || len(words) > 0 && words[len(words)-1] != ")" {
		return nil, errBadIf
	}
	for _, word := range words {
		switch bracketed := len(word) > 2; {
		case list == nil && bracketed && word[0] == '<':
			url = word[1 : len(word)-1]
		case list == nil && word == "(":
			list = &conditionList{url: url}
		case list == nil:
			return nil, errBadIf
		case word == ")" && len(list.all) > 0 && !not:
			lists, list = append(lists, *list), nil
		case strings.EqualFold(word, "not") && !not:
			not = true
		case bracketed && word[0] == '<':
			list.all, not = append(list.all, condition{not: not, token: word[1 : len(word)-1]}), false
		case bracketed && word[0] == '[':
			list.all, not = append(list.all, condition{not: not, etag: word[1 : len(word)-1]}), false
		default:
			return nil, errBadIf
		}
	}
	return lists, nil
}

// tokens returns the lock tokens that the request submits.
func (h ifHeader) tokens() (all []string) {
	for _, list := range h {
		for _, c := range list.all {
			if c.token != "" && !c.not {
				all = append(all, c.token)
			}
		}
	}
	return all
}

// holds evaluates the list for a resource. locked reports whether a token is that of a lock on it.
func (l conditionList) holds(r resource, locked func(token string) bool) bool {
	return !slices.ContainsFunc(l.all, func(c condition) bool {
		return c.not == (c.token != "" && locked(c.token) || c.etag != "" && hasTag(r, c.etag))
	})
}

// hasTag compares strongly, and forgives missing quotes.
func hasTag(r resource, etag string) bool {
	return r.isFile() && strings.Trim(etag, `" `) == r.Revision
}

// meetsHTTP evaluates the preconditions of RFC 9110 for a request that changes a resource.
func meetsHTTP(header http.Header, r resource) bool {
	matches := func(values []string, weak string) bool {
		return slices.ContainsFunc(strings.Split(strings.Join(values, ","), ","), func(etag string) bool {
			etag = strings.TrimSpace(etag)
			return r.exists && etag == "*" || hasTag(r, strings.TrimPrefix(etag, weak))
		})
	}
	if wanted := header.Values("If-Match"); len(wanted) > 0 {
		if !matches(wanted, "") {
			return false
		}
	} else if since, err := http.ParseTime(header.Get("If-Unmodified-Since")); err == nil && r.exists && r.Mtime.Truncate(time.Second).After(since) {
		return false
	}
	return !matches(header.Values("If-None-Match"), "W/")
}

// dependsOnContent reports whether a request has preconditions that another revision might fail.
func dependsOnContent(header http.Header) bool {
	return header.Get("If-Match")+header.Get("If-None-Match")+header.Get("If-Unmodified-Since") != "" ||
		strings.Contains(strings.Join(header.Values("If"), " "), "[")
}
