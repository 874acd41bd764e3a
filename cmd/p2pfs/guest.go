package main

import (
	"fmt"
	"os"
	"strings"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/net/invite"
)

// guestTicket returns the ticket in the environment, or "". One that is set but empty is most
// likely a secret that a CI job wasn't given, so that is an error unless the home has a volume.
func guestTicket(dir home.Dir) (string, error) {
	text, set := os.LookupEnv(daemon.TicketVariable)
	if text = strings.TrimSpace(text); set && text == "" && (dir == "" || dir.CheckHasVolume() != nil) {
		return "", fmt.Errorf("%s is empty: set it to a ticket from `p2pfs invite --guest`, or unset it", daemon.TicketVariable)
	}
	return text, nil
}

// guestMount returns the home of this user's only guest that has a mount with the ticket in the environment, or "".
func guestMount() (only home.Dir) {
	ticket, err := invite.ParseTicket(os.Getenv(daemon.TicketVariable))
	if err != nil {
		return ""
	}
	for _, dir := range home.GuestMounts() {
		if dir.IsGuestOf(ticket.Key().ID()) {
			if only != "" {
				return ""
			}
			only = dir
		}
	}
	return only
}
