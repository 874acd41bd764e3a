package search

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"p2pfs/inode"
	"p2pfs/internal/tags"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs"
)

type test = func(*subject) bool

type field struct {
	name, example string
	parse         func(p *parser, value string) (test, error)
}

var fields = []field{
	{"tag", "tag:work", (*parser).tag},
	{"name", "name:*.pdf", (*parser).name},
	{"path", "path:photos/*", (*parser).path},
	{"size", "size:+10M", (*parser).size},
	{"newer", "newer:7d", func(p *parser, value string) (test, error) { return p.time(value, true) }},
	{"older", "older:2026-01-01", func(p *parser, value string) (test, error) { return p.time(value, false) }},
	{"writer", "writer:laptop", (*parser).writer},
	{"type", "type:file", (*parser).kind},
}

// fieldName is what is taken for the name of a field, so that a misspelt one is no search for a file's name.
var fieldName = regexp.MustCompile(`^[A-Za-z]+[:<>=]`)

// otherOperators is what other languages have for and, or and not.
var otherOperators = map[string]string{"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "-": "not"}

func (p *parser) term(t token) (test, error) {
	bare := t.text
	if t.bare >= 0 {
		bare = t.text[:t.bare]
	}
	if word := otherOperators[bare]; word != "" && t.bare < 0 {
		return nil, p.at(t, "%s is no operator: write %s", bare, word)
	}
	if rest := strings.TrimLeft(bare, "-!"); rest != bare && fieldName.MatchString(rest) {
		return nil, p.mistake(t.from, t.from+1, `%c is no operator: write "not" and a space`, bare[0])
	}
	start := fieldName.FindString(bare)
	if start == "" {
		test, err := p.word(t.text)
		if err != nil {
			return nil, p.at(t, "%v", err)
		}
		return test, nil
	}
	name, sign := strings.ToLower(start[:len(start)-1]), start[len(start)-1:]
	i := slices.IndexFunc(fields, func(f field) bool { return f.name == name })
	if i < 0 {
		var names []string
		for _, f := range fields {
			names = append(names, f.name+":")
		}
		return nil, p.mistake(t.from, t.from+len(name), "there is no field %q: write one of %s, or put a name in quotes", name, strings.Join(names, " "))
	}
	value := t.text[len(start):]
	switch {
	case sign != ":" && name == "size":
		value = sign + value
	case sign != ":":
		return nil, p.mistake(t.from+len(name), t.from+len(start), "%s takes a colon: write %s", name, fields[i].example)
	case value == "":
		return nil, p.at(t, "%s: has no value: write %s, with no space", name, fields[i].example)
	}
	test, err := fields[i].parse(p, value)
	if err != nil {
		return nil, p.mistake(t.from+len(start), t.to, "%v", err)
	}
	return test, nil
}

var escaped = regexp.MustCompile(`(?s)\\.`)

// word matches a part of a name, unless it has a wildcard.
func (p *parser) word(text string) (test, error) {
	if text == "" {
		return nil, errors.New("these quotes are empty: put a name between them")
	}
	if !strings.ContainsAny(escaped.ReplaceAllString(text, ""), `*?[\`) {
		text = "*" + text + "*"
	}
	return p.name(text)
}

func (p *parser) name(value string) (test, error) {
	if strings.Contains(value, "/") {
		return nil, errors.New("no name has a slash: write path: before a path from the top of the volume, like path:photos/*")
	}
	pat, err := compile(value)
	return func(s *subject) bool { return pat.match(s.name) }, err
}

func (p *parser) path(value string) (test, error) {
	if value = strings.TrimPrefix(strings.TrimPrefix(value, "./"), "/"); value == "" || strings.HasSuffix(value, "/") {
		value += "*"
	}
	pat, err := compile(value)
	return func(s *subject) bool { return pat.match(s.path()) }, err
}

func (p *parser) tag(value string) (test, error) {
	if strings.Contains(value, ",") {
		return nil, errors.New("no tag has a comma: write tag:a or tag:b, or for both tag:a tag:b")
	}
	pat, err := compile(strings.TrimSpace(value))
	return func(s *subject) bool { return slices.ContainsFunc(s.foldedTags, pat.match) }, err
}

func (p *parser) writer(value string) (test, error) {
	pat, err := compile(value)
	p.writers = append(p.writers, pat)
	return func(s *subject) bool { return pat.match(s.v.writer(s.Writer).folded) }, err
}

// strangers returns a warning for each writer in the query that is no member.
func (q *Query) strangers(members map[writer]spelling) (warnings []string) {
	if q == nil {
		return nil
	}
	for _, pat := range q.writers {
		if !slices.ContainsFunc(slices.Collect(maps.Values(members)), func(m spelling) bool { return pat.match(m.folded) }) {
			warnings = append(warnings, fmt.Sprintf("no member is named %s: see `p2pfs members`", pat.text))
		}
	}
	return warnings
}

func (p *parser) kind(value string) (test, error) {
	want := map[string]string{
		"file": "file", "f": "file", "directory": "directory", "dir": "directory", "d": "directory", "folder": "directory",
		"symlink": "symlink", "l": "symlink", "special": "special",
	}[strings.ToLower(value)]
	if want == "" {
		return nil, errors.New("there is no such type: write file, directory, symlink or special")
	}
	return func(s *subject) bool { return vfs.TypeName(s.Type) == want }, nil
}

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
	return func(s *subject) bool {
		return s.Type == inode.TypeFile && slices.Contains(orders, cmp.Compare(s.Size, size))
	}, nil
}

func (p *parser) time(value string, newer bool) (test, error) {
	age, err := units.ParseDuration(value)
	at := p.now.Add(-age)
	if err != nil {
		if at, err = units.ParseTime(value, p.now); err != nil {
			return nil, errors.New(`this is no age and no time: write one like 90m, 30d, yesterday, 2026-12-24 or "2026-12-24 18:00"`)
		}
	}
	seconds, nanos := at.Unix(), uint32(at.Nanosecond())
	return func(s *subject) bool {
		return newer == (cmp.Or(cmp.Compare(s.Modified.Seconds, seconds), cmp.Compare(s.Modified.Nanos, nanos)) >= 0)
	}, nil
}

// pattern is a shell pattern for folded text, in which a slash is like any other character.
// A match takes at most the product of their lengths.
type pattern struct {
	text   string
	pieces []string // what is between the stars, if those are its only wildcards
	glob   string   // otherwise
}

// noSlash stands for a slash, where path.Match would stop. No name has it.
const noSlash = "\x00"

func compile(text string) (pattern, error) {
	pat, folded := pattern{text: text}, tags.Fold(text)
	if !strings.ContainsAny(folded, `?[\`) {
		pat.pieces = strings.Split(folded, "*")
		return pat, nil
	}
	pat.glob = strings.NewReplacer("/", noSlash, `\\`, `\\`, `\[`, `\[`, "[!", "[^").Replace(folded)
	if _, err := path.Match(pat.glob, ""); err != nil {
		return pat, errors.New(`this pattern has an unfinished [set] or a stray \: finish it, or write \[ and \\ for those characters`)
	}
	return pat, nil
}

func (p *pattern) match(text string) bool {
	switch last := len(p.pieces) - 1; {
	case last < 0:
		matched, _ := path.Match(p.glob, strings.ReplaceAll(text, "/", noSlash)) // compile has checked it
		return matched
	case last == 0:
		return text == p.pieces[0]
	default:
		text, ok := strings.CutPrefix(text, p.pieces[0])
		if ok {
			text, ok = strings.CutSuffix(text, p.pieces[last])
		}
		for i := 1; ok && i < last; i++ {
			_, text, ok = strings.Cut(text, p.pieces[i])
		}
		return ok
	}
}
