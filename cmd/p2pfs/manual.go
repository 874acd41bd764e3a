//go:build manual

package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

// With this tag the program writes its man pages into the directory that it is
// given, and does nothing else. So a release doesn't carry a Markdown renderer.
func init() {
	root := rootCommand()
	root.DisableAutoGenTag = true
	escapeMarkdown(root)
	if err := doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "p2pfs", Manual: "User Commands"}, os.Args[1]); err != nil {
		say(err.Error())
		os.Exit(exitFailure)
	}
	os.Exit(0)
}

// escapeMarkdown keeps the help's text as it is: the generator would take it for markup.
func escapeMarkdown(cmd *cobra.Command) {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "`", "").Replace
	cmd.Long = escape(cmd.Long)
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		name, usage := pflag.UnquoteUsage(flag)
		if flag.Usage = escape(usage); flag.DefValue == "" {
			flag.DefValue = name
		}
	})
	for _, sub := range cmd.Commands() {
		escapeMarkdown(sub)
	}
}
