package search

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"p2pfs/inode"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

type field struct {
	name, example string
	// parse gets a pattern if patterned is set, and otherwise the value as it is.
	parse     func(p *parser, value string) (test, error)
	patterned bool
}

var fields = []field{
	{"tag", "tag:work", (*parser).tag, true},
	{"name", "name:*.pdf", (*parser).name, true},
	{"path", "path:photos", (*parser).path, true},
	{"size", "size:+10M", (*parser).size, false},
	{"newer", "newer:7d", func(p *parser, value string) (test, error) { return p.time(value, true) }, false},
	{"older", "older:2026-01-01", func(p *parser, value string) (test, error) { return p.time(value, false) }, false},
	{"writer", "writer:laptop", (*parser).writer, true},
	{"type", "type:file", (*parser).kind, false},
}

// word matches a part of a name, unless it has a wildcard.
func (p *parser) word(text string) (test, error) {
	if text == "" {
		return nil, errors.New("these quotes are empty: put a name between them")
	}
	return matchName(text, func(glob string) []string {
		if !strings.ContainsAny(unescapedOnly(glob), `*?[\`) {
			glob = "*" + glob + "*"
		}
		return []string{glob}
	})
}

func (p *parser) name(value string) (test, error) { return matchName(value, nil) }

func matchName(text string, widen func(glob string) []string) (test, error) {
	if strings.Contains(text, "/") {
		return nil, errors.New(`no name has a slash: write path: before a path from the top of the volume, like path:photos or path:"my photos/2026"`)
	}
	pat, err := compile(text, widen)
	return func(s *subject) bool { return pat.match(s.name) }, err
}

var topOfVolume = regexp.MustCompile(`^(:/|(\./)?/?)`)

// path matches what has the path, and all that is below it.
func (p *parser) path(value string) (test, error) {
	if strings.HasPrefix(value, "~/") || strings.HasPrefix(value, "../") {
		return nil, errors.New("path: counts from the top of the volume: write one like path:photos/2026")
	}
	if value = topOfVolume.ReplaceAllString(value, ""); value == "" || value == "." {
		value = "*"
	}
	pat, err := compile(value, func(glob string) []string {
		if strings.HasSuffix(glob, "/") {
			return []string{glob + "*"}
		}
		return []string{glob, glob + "/*"}
	})
	return func(s *subject) bool { return pat.match(s.path()) }, err
}

func (p *parser) tag(value string) (test, error) {
	pat, err := compile(strings.TrimSpace(value), nil)
	if strings.Contains(braces.ReplaceAllString(value, ""), ",") {
		err = errors.New("no tag has a comma: write tag:a or tag:b, or for both tag:a tag:b")
	}
	return func(s *subject) bool { return slices.ContainsFunc(s.foldedTags, pat.match) }, err
}

func (p *parser) writer(value string) (test, error) {
	pat, err := compile(value, nil)
	p.writers = append(p.writers, pat)
	return func(s *subject) bool { return pat.match(s.v.writer(s.Writer).folded) }, err
}

func (p *parser) kind(value string) (test, error) {
	want := map[string]string{
		"file": "file", "f": "file", "directory": "directory", "dir": "directory", "d": "directory", "folder": "directory",
		"symlink": "symlink", "l": "symlink", "special": "special",
	}[strings.ToLower(value)]
	if want == "" {
		return nil, errors.New("there is no such type: write file, directory, symlink or special, or for a kind of file a pattern like *.pdf")
	}
	return func(s *subject) bool { return vfs.TypeName(s.Type) == want }, nil
}

var (
	// roundSize is a size such as 5M with no comparison. Hardly any file has exactly that.
	roundSize       = regexp.MustCompile(`(?i)^[\d. ]+[kmgtp]`)
	errNoComparison = errors.New("this could mean more, less or exactly that")
)

func (p *parser) size(value string) (test, error) {
	number := strings.TrimLeft(value, "+-<>=")
	orders, known := map[string][]int{"": {0}, "=": {0}, "+": {1}, ">": {1}, ">=": {0, 1}, "-": {-1}, "<": {-1}, "<=": {-1, 0}}[value[:len(value)-len(number)]]
	if !known {
		return nil, errors.New("this is no comparison: write size:+10M for larger, and size:-10M for smaller")
	}
	size, err := units.ParseSize(number)
	if err != nil {
		return nil, fmt.Errorf("this is no size: %w", err)
	}
	if size > 0 && roundSize.MatchString(value) {
		return nil, fmt.Errorf("%w: write size:+%[2]s, size:-%[2]s or size=%[2]s", errNoComparison, strings.ReplaceAll(number, " ", ""))
	}
	return func(s *subject) bool {
		return s.Type == inode.TypeFile && slices.Contains(orders, cmp.Compare(s.Size, size))
	}, nil
}

func (p *parser) time(value string, newer bool) (test, error) {
	at, err := units.ParseAgeOrTime(value, p.now)
	if err != nil {
		return nil, err
	}
	seconds, nanos := at.Unix(), uint32(at.Nanosecond())
	return func(s *subject) bool {
		return newer == (cmp.Or(cmp.Compare(s.Modified.Seconds, seconds), cmp.Compare(s.Modified.Nanos, nanos)) >= 0)
	}, nil
}
