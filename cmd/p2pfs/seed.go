package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/node/seed"
	"p2pfs/internal/units"
)

func seedCommand() *cobra.Command {
	var list, forget, share, unshare bool
	cmd := &cobra.Command{
		Use:   "seed DIR",
		Short: "Let reads take data from local files that match",
		Long: `Seed indexes the ordinary files below DIR, such as an old copy or a USB disk, and
returns when that is done. It copies and changes nothing. Reads on this machine then
take matching data from there, instead of downloading it.

With --share, members nearby may read from it too, until --unshare. Any member that
can read the volume can then test a guess at a file below DIR, even at one that isn't
in the volume.

A file that has changed or gone is simply not used. Run it again to index what has
changed, or to go on after an interruption.`,
		Example: "  p2pfs seed /media/usb/photos\n  p2pfs seed --share /media/usb/photos\n  p2pfs seed --list\n  p2pfs seed --forget /media/usb/photos",
		Args: func(cmd *cobra.Command, args []string) error {
			unshare = unshare || cmd.Flags().Changed("share") && !share
			switch {
			case list && (forget || share || unshare || len(args) > 0):
				return errors.New("--list takes no folder, and doesn't go with --forget, --share or --unshare")
			case share && unshare || forget && (share || unshare):
				return errors.New("give only one of --share, --unshare and --forget")
			case list:
				return nil
			case (forget || unshare) && wantsJSON(cmd):
				return errors.New("--forget and --unshare print no result, so leave out --json")
			}
			return atMostOne("folder", true)(cmd, args)
		},
		RunE: action(func(c *call) error {
			if list {
				seeds, err := ask(c, control.Seeds, none)
				return seedList.print(c, seeds, err)
			}
			dir, err := home.Resolve(c.args[0])
			if err != nil {
				return err
			}
			if forget {
				_, err := ask(c, control.ForgetSeed, []byte(dir))
				return tell("Forgot the seed "+dir+".", err)
			}
			if unshare {
				return unshareSeed(c, dir)
			}
			return addSeed(c, dir, share)
		}),
	}
	cmd.Flags().BoolVar(&list, "list", false, "list this machine's seeds")
	cmd.Flags().BoolVar(&forget, "forget", false, "stop using DIR, and leave its files alone")
	cmd.Flags().BoolVar(&share, "share", false, "let members nearby read from DIR too")
	cmd.Flags().BoolVar(&unshare, "unshare", false, "keep the seed DIR for this machine alone again")
	return withJSON(cmd)
}

func unshareSeed(c *call, dir string) error {
	if _, err := ask(c, control.ShareSeed, control.ShareRequest{Dir: []byte(dir)}); err != nil {
		return err
	}
	overlaps, err := sharedOverlaps(c, dir)
	if len(overlaps) > 0 {
		return errors.New(strings.Join(overlaps, "; "))
	}
	return tell("The seed "+dir+" now serves only this machine.", err)
}

// sharedOverlaps has a sentence for each shared seed that lies above or below dir.
func sharedOverlaps(c *call, dir string) (sentences []string, err error) {
	inside := func(inner, outer string) bool {
		path, err := filepath.Rel(outer, inner)
		return err == nil && filepath.IsLocal(path)
	}
	seeds, err := ask(c, control.Seeds, none)
	for _, s := range seeds {
		if s.Shared && (inside(dir, s.Dir) || inside(s.Dir, dir)) {
			sentences = append(sentences, fmt.Sprintf("files in %s are still shared through the seed %s: end that with `p2pfs seed --unshare`", dir, s.Dir))
		}
	}
	return sentences, err
}

func addSeed(c *call, dir string, share bool) error {
	report, err := ask(c, control.AddSeed, []byte(dir))
	if err == nil && share {
		report.Shared = true
		_, err = ask(c, control.ShareSeed, control.ShareRequest{Dir: []byte(dir), Shared: true})
	} else if err == nil && !report.Shared {
		var overlaps []string
		overlaps, err = sharedOverlaps(c, dir)
		warn(overlaps...)
	}
	if err != nil {
		return err
	}
	warn(report.Problems...)
	if more := report.Unreadable - len(report.Problems); more > 0 {
		warn(fmt.Sprintf("%d more can't be read", more))
	}
	switch {
	case c.json:
		return showJSON(report)
	case report.Files == 0:
		return tell(dir+" has nothing to seed: only files of more than 16 KiB have chunks.", nil)
	}
	text := fmt.Sprintf("Seeded %s in %s, with %s.", several(report.Files, "file"), dir, units.Size(report.Bytes))
	if report.Shared {
		text += " Other members can read from it, and test a guess at its files."
	}
	return tell(text, nil)
}

var yesOrNo = map[bool]string{true: "yes", false: "no"}

var seedList = listing[seed.Seed]{
	"There are no seeds: add one with `p2pfs seed DIR`.", []string{"STATE", "INDEXED", "FILES", "SIZE", "SHARED", "FOLDER"},
	func(s seed.Seed) []string {
		return []string{strings.ReplaceAll(s.State, "_", " "), timeOr(s.Indexed, "-"), strconv.Itoa(s.Files), units.Size(s.Bytes), yesOrNo[s.Shared], s.Dir}
	},
}

func recipeCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "recipe PATH",
		Short: "List the chunks of a file",
		Long: `A large file is stored in pieces, called chunks. Recipe lists those that a file was
made of when it was last closed, and which of them a seed on this machine has (see
p2pfs seed). It reads none of them, and shows no key.`,
		Example: "  p2pfs recipe ~/shared/disk.img\n  p2pfs recipe ~/shared/disk.img --json | jq -r '.chunks[].cid'",
		Args:    atMostOne("path", true),
		RunE: nodeAction(func(c *call) error {
			recipe, err := readRecipe(c)
			switch {
			case err != nil:
				return err
			case c.json:
				return showJSON(recipe)
			case recipe.InlineBytes > 0:
				return tell(fmt.Sprintf("It has no chunks: its %s are inside its inode.", units.Size(int64(recipe.InlineBytes))), nil)
			}
			return chunkList.print(c, recipe.Chunks, nil)
		}),
	})
}

var chunkList = listing[control.Chunk]{
	"It has no chunks: it is empty, or all zeros.", []string{"OFFSET", "LENGTH", "SKIP", "SEEDED", "CID"},
	func(c control.Chunk) []string {
		return []string{fmt.Sprint(c.Offset), fmt.Sprint(c.Length), fmt.Sprint(c.Skip), yesOrNo[c.Seeded], c.CID}
	},
}

// readRecipe joins the pages of one content.
func readRecipe(c *call) (control.Recipe, error) {
	path, err := volumePath(c, c.args[0])
	if err != nil {
		return control.Recipe{}, err
	}
	chunks := []control.Chunk{}
	var content [32]byte
	for request := (control.RecipeRequest{Path: path}); ; {
		page, err := ask(c, control.ReadRecipe, request)
		if err == nil && len(chunks) > 0 && page.Content != content {
			err = fmt.Errorf("%s changed while it was listed: try again", path)
		}
		if err != nil || len(page.Chunks) == 0 {
			page.Chunks = chunks
			return page.Recipe, err
		}
		last := page.Chunks[len(page.Chunks)-1]
		chunks, content, request.From = append(chunks, page.Chunks...), page.Content, last.Offset+last.Length
	}
}
