package p2pfs_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"time"

	"p2pfs"
)

// local keeps a node to this machine.
func local(name string) *p2pfs.Options {
	return &p2pfs.Options{Name: name, Listen: []string{"/ip4/127.0.0.1/tcp/0"}}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// newVolume returns a volume in a temporary home, and the function that closes and deletes it.
func newVolume() (*p2pfs.Volume, func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	volume, err := p2pfs.Create(context.Background(), dir, local("desk"))
	check(err)
	return volume, func() { check(errors.Join(volume.Close(), os.RemoveAll(dir))) }
}

// One member makes a volume and writes a file, which a second member reads.
func Example() {
	ctx := context.Background()
	homes, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(homes)

	desk, err := p2pfs.Create(ctx, filepath.Join(homes, "desk"), local("desk"))
	check(err)
	defer desk.Close()
	ticket, err := desk.Invite("writer", time.Hour)
	check(err)
	laptop, err := p2pfs.Join(ctx, filepath.Join(homes, "laptop"), ticket, local("laptop"))
	check(err)
	defer laptop.Close()

	check(desk.MkdirAll("notes", 0o755))
	check(desk.WriteFile("notes/today.txt", []byte("buy milk"), 0o644))
	check(desk.Sync(ctx))

	names, err := fs.Glob(laptop, "notes/*.txt")
	check(err)
	text, err := laptop.ReadFile(names[0])
	check(err)
	fmt.Printf("%s: %s\n", names[0], text)
	// Output: notes/today.txt: buy milk
}

func ExampleFile_Lock() {
	volume, done := newVolume()
	defer done()

	first, err := volume.Create("job.lock")
	check(err)
	check(first.Lock(context.Background(), p2pfs.Exclusive))

	second, err := volume.OpenFile("job.lock", os.O_RDWR, 0) // on any machine
	check(err)
	fmt.Println(second.TryLock(p2pfs.Exclusive))
	check(first.Close())
	fmt.Println(second.TryLock(p2pfs.Exclusive))
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleVolume_At() {
	ctx := context.Background()
	volume, done := newVolume()
	defer done()
	check(volume.WriteFile("plan.txt", []byte("first draft"), 0o644))
	check(volume.Sync(ctx))
	then := time.Now()
	check(volume.WriteFile("plan.txt", []byte("second draft"), 0o644))

	past, err := volume.At(ctx, then)
	check(err)
	defer past.Close()
	text, err := past.ReadFile("plan.txt")
	check(err)
	fmt.Println(string(text))
	// Output: first draft
}

func ExampleVolume_Watch() {
	volume, done := newVolume()
	defer done()
	changes, err := volume.Watch(context.Background(), ".")
	check(err)
	check(volume.WriteFile("report.pdf", nil, 0o644))

	for change, err := range changes {
		check(err)
		fmt.Println(change.Op, change.Name, "by", change.Writer)
		if change.Name == "report.pdf" {
			break
		}
	}
	// Output: create report.pdf by desk
}
