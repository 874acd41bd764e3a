// Command p2pfs mounts one encrypted, replicated volume on several machines.
// It holds flags and output, and leaves the rest to the packages below.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by a release's -ldflags "-X main.version=...".
var version string

// notice ends the help. WinFsp's licence asks for its part.
const notice = "p2pfs is under the Apache License 2.0. On Windows it uses WinFsp - Windows File System Proxy, " +
	"Copyright (C) Bill Zissimopoulos, https://github.com/winfsp/winfsp"

const (
	exitFailure = 1
	exitUsage   = 2
	exitPending = 3 // an order was filed, and hasn't taken effect
)

func main() {
	cmd, err := rootCommand().ExecuteC()
	if err == nil {
		return
	}
	message := withoutSecrets(err.Error(), os.Args[1:])
	if f, ok := errors.AsType[failure](err); ok && errors.Is(f.error, errPending) {
		os.Exit(exitPending)
	}
	if f, failed := errors.AsType[failure](err); failed {
		exitIfInterrupted(f.error)
		say("p2pfs: " + message)
		os.Exit(exitFailure)
	}
	say(fmt.Sprintf("p2pfs: %s (see `%s --help`)", strings.Join(strings.Fields(message), " "), cmd.CommandPath()))
	if mistake, ok := errors.AsType[queryMistake](err); ok && !holdsSecret(mistake.query) {
		mistake.show()
	}
	os.Exit(exitUsage)
}

func rootCommand() *cobra.Command {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok {
		version = info.Main.Version
	}
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "p2pfs",
		Short: "One encrypted, replicated folder on several machines, with no server",
		Long: `p2pfs shows one encrypted folder, the volume, on several machines, with no server.

Each of those machines is a member, and runs a node: the p2pfs process that these
commands talk to. A node keeps its key and its data in a folder of its own, its home.
Members hold copies of the data, called replicas; there are three by default.`,
		Example: `  p2pfs mount ~/shared                  # first machine: makes the volume
  p2pfs invite                          # prints a ticket
  p2pfs mount ~/shared --join TICKET    # every other machine`,
		Version:       version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetHelpTemplate(root.HelpTemplate() + "{{if not .HasParent}}\n" + notice + "\n{{end}}")
	root.SetVersionTemplate("p2pfs {{.Version}}\n")
	root.PersistentFlags().String("home", "", "the `DIR` that holds the node's key and data (default $P2PFS_HOME, or p2pfs in the user's data directory)")
	root.AddCommand(
		mountCommand(), inviteCommand(), statusCommand(), membersCommand(), syncCommand(),
		lsCommand(), catCommand(), getCommand(), putCommand(), mkdirCommand(), mvCommand(), rmCommand(),
		searchCommand(), tagCommand(), watchCommand(),
		historyCommand(), trashCommand(), restoreCommand(), undoCommand(), snapshotCommand(),
		conflictsCommand(), settleCommand(), uiCommand(), pauseCommand(), resumeCommand(),
		pinCommand(), unpinCommand(), pinsCommand(),
		seedCommand(), recipeCommand(),
		webdavCommand(), shareCommand(),
		setCommand(), cancelCommand(), roleCommand(), leaveCommand(), removeCommand(), recoverCommand(), recoveryKeyCommand(),
		gcCommand(), checkCommand(), exportCommand(),
		doctorCommand(), connectCommand(),
		unmountCommand(), stopCommand(), serveCommand(), serviceCommand(), initCommand(), detachedCommand(),
	)
	return root
}
