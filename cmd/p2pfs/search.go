package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/text/width"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/node/search"
)

const similarLimit = 20

// pathFromTop finds a term such as :/photos or path::/photos.
var pathFromTop = regexp.MustCompile(`(^|[\s(":]):/`)

type searchOptions struct {
	control.SearchRequest
	similar string
	limit   int
	null    bool
	parsed  *search.Query
}

func searchCommand() *cobra.Command {
	var o searchOptions
	cmd := &cobra.Command{
		Use:   "search QUERY",
		Short: "Find files by name, tag, size, time, writer or content",
		Long: `Search lists the paths that match a query, from an index that it makes the first time.

  report           the name has "report" in it, in any case
  *.pdf            the whole name matches a pattern; so does name:PATTERN
  *.{pdf,txt}      it matches either
  path:photos      that path from the top of the volume, and all below it; so is :/photos
  tag:work         it has the tag; tag:* is any
  size:+10M        a file that is larger; size:-10M smaller; size:0 exactly
  newer:7d         modified since then; older:2026-01-01 before
  writer:laptop    that member wrote its content last
  type:file        or directory, symlink, special

Combine them with and, or, not and parentheses. Terms side by side must all match.
Put the query in single quotes, and in it a value with spaces in double quotes.

With --similar it ranks files by the content that they share with FILE, which may
be outside the volume. A query then narrows the files that it compares.

If files may have been missed, it prints what it found, says why and exits with 1.`,
		Example: `  p2pfs search tag:work newer:7d
  p2pfs search '(*.jpg or *.png) and not tag:"to print"'
  p2pfs search -0 size:+1G | xargs -0 ls -l
  p2pfs search --similar ~/Downloads/report.txt`,
		Args: o.check,
		RunE: nodeAction(o.run),
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() != "" {
			return fmt.Errorf(`%w; to leave out a name such as draft, write not draft`, err)
		}
		return err
	})
	cmd.Flags().StringVar(&o.similar, "similar", "", "rank files by the content that they share with `FILE`")
	cmd.Flags().IntVar(&o.limit, "limit", 0, "list at most `N` paths (default all, or 20 with --similar)")
	cmd.Flags().BoolVarP(&o.null, "null", "0", false, "end each path with a NUL byte, and print it as it is")
	return withJSON(cmd)
}

func (o *searchOptions) check(cmd *cobra.Command, args []string) error {
	o.Query, o.Now = strings.Join(args, " "), time.Now()
	switch {
	case o.null && wantsJSON(cmd):
		return errors.New("give -0 or --json, not both")
	case cmd.Flag("limit").Changed && o.limit < 1:
		return errors.New("--limit must be 1 or more")
	case cmd.Flag("similar").Changed && o.similar == "":
		return errors.New("--similar is empty: name a file")
	case len(args) == 0 && o.similar == "":
		return errors.New("search takes a query, such as tag:work or '*.pdf', or --similar FILE")
	case len(args) == 0:
		return nil
	}
	query, err := search.Parse(o.Query, o.Now)
	if mistake, ok := errors.AsType[*search.Mistake](err); ok {
		return queryMistake{mistake, o.Query}
	}
	o.parsed = query
	return nil
}

// run asks for one part of the results after another, and prints each as it comes.
func (o *searchOptions) run(c *call) error {
	if o.similar != "" {
		path, err := targetPath(c, o.similar)
		if err != nil {
			return err
		}
		o.Similar, o.limit = []byte(path), cmp.Or(o.limit, similarLimit)
	}
	o.FromTop = inVolume(o.similar) || pathFromTop.MatchString(o.Query)
	all, listed := search.Result{Matches: []search.Match{}, Caveats: search.Caveats{Warnings: []string{}}}, 0
	for o.Limit = o.limit; ; {
		part, err := ask(c, control.Search, o.SearchRequest)
		if err != nil {
			return err
		}
		if part.Mistake != nil {
			return queryMistake{part.Mistake, o.Query}
		}
		for _, warning := range part.Warnings {
			if !slices.Contains(all.Warnings, warning) {
				all.Warnings = append(all.Warnings, warning)
			}
		}
		all.More, all.Incomplete, listed = part.More, all.Incomplete || part.Incomplete, listed+len(part.Matches)
		if c.json {
			all.Matches = append(all.Matches, part.Matches...)
		} else if err := o.print(part.Matches); err != nil {
			return err
		}
		if o.After, o.Limit = part.Next, max(o.limit-listed, 0); len(o.After) == 0 || listed == o.limit {
			break
		}
	}
	return o.conclude(c, all, listed)
}

// conclude says what follows the results.
func (o *searchOptions) conclude(c *call, all search.Result, listed int) error {
	switch warn(all.Warnings...); {
	case c.json:
		if err := showJSON(all); err != nil {
			return err
		}
	case all.More:
		say("There are more: raise --limit to see them.")
	case listed > 0 || all.Incomplete:
	case o.similar != "":
		say("No file shares content with it.")
	default:
		say("Nothing matches: " + o.parsed.String())
		for _, hint := range slices.Compact(o.parsed.Hints()) {
			say(hint)
		}
		if expandedByShell(c.args) {
			say("The shell may have put this folder's names in place of a pattern. Write it in single quotes, like '*.pdf'.")
		}
	}
	if all.Incomplete {
		return errors.New("the search may have missed files")
	}
	return nil
}

// expandedByShell reports whether two arguments side by side are names in the working directory.
func expandedByShell(args []string) bool {
	previous := false
	for _, arg := range args {
		_, err := os.Lstat(arg)
		if err == nil && previous {
			return true
		}
		previous = err == nil
	}
	return false
}

func (o *searchOptions) print(matches []search.Match) error {
	out := bufio.NewWriter(os.Stdout)
	for _, m := range matches {
		// The writer keeps its first error for Flush.
		if o.null {
			_, _ = out.WriteString(typedPath(exact(m.Path, m.PathBytes)) + "\x00")
		} else {
			_, _ = out.WriteString(plain(typedPath(exact(m.Path, m.PathBytes))) + "\n")
		}
	}
	return out.Flush()
}

// queryMistake is wrong usage that can be shown at its place in a query.
type queryMistake struct {
	*search.Mistake
	query string
}

func (m queryMistake) Error() string { return m.Problem }
func (m queryMistake) Unwrap() error { return m.Mistake }

// show writes the query, or of a long one what is around the mistake, and carets below that.
func (m queryMistake) show() {
	const around = 36 // characters
	before, wrong, after := []rune(plain(m.query[:m.From])), []rune(plain(m.query[m.From:m.To])), []rune(plain(m.query[m.To:]))
	if len(before) > around {
		before = append([]rune("..."), before[len(before)-around:]...)
	}
	if len(wrong) > around {
		wrong, after = wrong[:around], []rune("...")
	} else if len(after) > around {
		after = append(after[:around], []rune("...")...)
	}
	say("  " + string(slices.Concat(before, wrong, after)))
	fmt.Fprintln(os.Stderr, strings.Repeat(" ", 2+columns(before))+strings.Repeat("^", max(columns(wrong), 1)))
	if strings.Contains(m.Problem, `:"`) && !strings.Contains(m.query, `"`) {
		say("The shell takes quotes away, unless the whole query is in single quotes.")
	}
}

// columns returns how wide text is in a terminal.
func columns(text []rune) (n int) {
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}
