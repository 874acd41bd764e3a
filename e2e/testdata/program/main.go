// Command program stands for a user's own module: it joins a volume, and copies one file to another.
package main

import (
	"context"
	"errors"
	"log"
	"os"

	"p2pfs"
)

func main() {
	ctx, home, ticket, from, to := context.Background(), os.Args[1], os.Args[2], os.Args[3], os.Args[4]
	var volume *p2pfs.Volume
	var err error
	if home == "" {
		volume, err = p2pfs.OpenGuest(ctx, ticket)
	} else {
		volume, err = p2pfs.Join(ctx, home, ticket, &p2pfs.Options{Name: "program", Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	}
	if err != nil {
		log.Fatal(err)
	}
	data, err := volume.ReadFile(from)
	if err == nil {
		err = volume.WriteFile(to, data, 0o644)
	}
	if err := errors.Join(err, volume.Sync(ctx), volume.Close()); err != nil {
		log.Fatal(err)
	}
}
