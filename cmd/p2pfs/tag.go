package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/inode/tags"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/node/search"
)

// pathsAtOnce keeps a request within the node's limit.
const pathsAtOnce = 64

func tagCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tag add|remove|list",
		Short: "Add, remove and list the tags of files and folders",
		Long: `Tags are the extended attribute ` + tags.Xattr + `, which file managers use too.
Case makes no difference. p2pfs search tag:NAME finds what has a tag.`,
		Example: `  p2pfs tag add "work,tax 2026" ~/shared/*.pdf
  p2pfs tag remove work ~/shared/plan.pdf
  p2pfs tag list ~/shared/plan.pdf`,
		RunE: func(*cobra.Command, []string) error { return errors.New("tag takes add, remove or list first") },
	}
	cmd.AddCommand(retagCommand("add", "Add tags, with commas between them"), retagCommand("remove", "Remove tags, with commas between them"), listTagsCommand())
	return cmd
}

func retagCommand(verb, short string) *cobra.Command {
	var request control.TagRequest
	return &cobra.Command{
		Use:   verb + " TAGS PATH...",
		Short: short,
		Args: func(_ *cobra.Command, args []string) (err error) {
			switch {
			case len(args) < 2 || slices.Contains(args[1:], ""):
				return fmt.Errorf("tag %s takes the tags, with commas between them, and then paths", verb)
			case verb == "add":
				request.Add, err = tags.Parse(args[0])
			default: // other programs may have stored any
				if request.Remove = tags.Split(args[0]); len(request.Remove) == 0 {
					_, err = tags.Parse(args[0])
				}
			}
			return err
		},
		RunE: nodeAction(func(c *call) error {
			_, err := askTags(c, request, c.args[1:])
			return err
		}),
	}
}

type tagged struct {
	Path      string   `json:"path"`
	PathBytes []byte   `json:"path_bytes,omitempty"`
	Tags      []string `json:"tags"`
}

// askTags goes on past the paths that fail, and tells of each.
func askTags(c *call, request control.TagRequest, paths []string) (done []tagged, err error) {
	done = []tagged{}
	for part := range slices.Chunk(paths, pathsAtOnce) {
		request.Paths = nil
		for _, path := range part {
			resolved, err := targetPath(c, path)
			if err != nil {
				return done, err
			}
			request.Paths = append(request.Paths, []byte(resolved))
		}
		answers, err := ask(c, control.Tag, request)
		if err != nil {
			return done, err
		}
		for i, a := range answers {
			switch {
			case a.Failure == "":
				done = append(done, tagged{part[i], control.PathBytes(part[i]), a.Tags})
			case len(paths) == 1:
				return done, errors.New(a.Failure)
			default:
				say("p2pfs: " + withoutSecrets(a.Failure, part[i:i+1]))
			}
		}
	}
	if len(done) < len(paths) {
		err = fmt.Errorf("%d of the %d paths failed", len(paths)-len(done), len(paths))
	}
	return done, err
}

func listTagsCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "list [PATH...]",
		Short: "List the tags of paths, or all that are in use",
		Args: func(_ *cobra.Command, args []string) error {
			if slices.Contains(args, "") {
				return errors.New("a path is empty: name a file or a folder")
			}
			return nil
		},
		RunE: nodeAction(func(c *call) error {
			if len(c.args) == 0 {
				return listAllTags(c)
			}
			done, err := askTags(c, control.TagRequest{}, c.args)
			var lines []string
			for _, t := range done {
				if len(c.args) == 1 {
					lines = t.Tags
				} else {
					lines = append(lines, strings.TrimSuffix(t.Path+": "+strings.Join(t.Tags, ", "), " "))
				}
			}
			return errors.Join(err, c.print(done, lines...))
		}),
	})
}

func listAllTags(c *call) error {
	list, err := ask(c, control.ListTags, none)
	if err != nil {
		return err
	}
	switch warn(list.Warnings...); {
	case c.json:
		err = showJSON(list)
	case len(list.Tags) > 0 || !list.Incomplete:
		err = tagList.print(c, list.Tags, nil)
	}
	if err == nil && list.Incomplete {
		return errors.New("the list may have missed tags")
	}
	return err
}

var tagList = listing[search.TagUse]{"Nothing has a tag.", []string{"COUNT", "TAG"}, func(use search.TagUse) []string {
	return []string{strconv.Itoa(use.Count), use.Tag}
}}
