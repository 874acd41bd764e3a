//go:build manual

package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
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
	prepare(root)
	if err := doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "p2pfs", Manual: "User Commands"}, os.Args[1]); err != nil {
		say(err.Error())
		os.Exit(exitFailure)
	}
	os.Exit(0)
}

// escape keeps the help's text as it is: the generator would take it for Markdown.
var escape = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "`", "").Replace

// prepare lists a command's subcommands, and names each flag's value where the generator would put its default.
func prepare(cmd *cobra.Command) {
	cmd.Long = escape(cmp.Or(cmd.Long, cmd.Short+"."))
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		name, usage := pflag.UnquoteUsage(flag)
		if !slices.Contains([]string{"", "0", "false"}, flag.DefValue) {
			usage += " (default " + flag.DefValue + ")"
		}
		flag.Usage, flag.DefValue = escape(usage), cmp.Or(name, "BOOL")
	})
	if cmd.HasAvailableSubCommands() {
		cmd.Long += "\n\n# COMMANDS"
	}
	for _, sub := range cmd.Commands() {
		if prepare(sub); sub.IsAvailableCommand() {
			cmd.Long += fmt.Sprintf("\n\n**%s**\n: %s", sub.Use, escape(sub.Short))
		}
	}
}
