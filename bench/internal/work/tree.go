//go:build linux

package work

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// treeParts are the directories of Go's src that make the source tree.
var treeParts = []string{"os", "net", "go", "encoding", "crypto"}

// Tree is a real source tree, packed.
type Tree struct {
	Tar, GitTar    string // the files under tree/, and a packed tree/.git that has them committed
	Entries, Whole int    // files and directories: packed, and in all of treeParts
	Digest         Digest
}

// PackTree packs, in the new directory dir, the first entries of treeParts.
func PackTree(goroot, dir string, entries int) (Tree, error) {
	t := Tree{Tar: filepath.Join(dir, "tree.tar"), GitTar: filepath.Join(dir, "git.tar")}
	source, top := os.DirFS(filepath.Join(goroot, "src")), filepath.Join(dir, "tree")
	past := time.Unix(1e9, 0) // git reads a file again if it is as new as the index
	for _, part := range treeParts {
		err := fs.WalkDir(source, part, func(name string, entry fs.DirEntry, err error) error {
			if t.Whole++; err != nil || t.Entries == entries {
				return err
			}
			t.Entries++
			path := filepath.Join(top, name)
			if entry.IsDir() {
				return os.MkdirAll(path, 0o755)
			}
			data, err := fs.ReadFile(source, name)
			if err != nil {
				return err
			}
			t.Digest.add(name, data)
			if err := os.WriteFile(path, data, 0o644); err != nil {
				return err
			}
			return os.Chtimes(path, past, past)
		})
		if err != nil {
			return t, fmt.Errorf("can't copy Go's sources (%w): name a whole Go installation with --goroot", err)
		}
	}
	for _, command := range [][]string{
		{"tar", "--sort=name", "-cf", t.Tar, "tree"},
		{"git", "-C", "tree", "init", "--template="},
		{"git", "-C", "tree", "add", "--force", "."},
		{"git", "-C", "tree", "-c", "user.name=bench", "-c", "user.email=bench@example.org", "-c", "gc.auto=0", "commit", "-m", "Import"},
		{"git", "-C", "tree", "repack", "-a", "-d", "-n", "--window=0"},
		{"tar", "-cf", t.GitTar, "tree/.git"},
	} {
		if _, err := run(dir, command...); err != nil {
			return t, err
		}
	}
	return t, os.RemoveAll(top)
}
