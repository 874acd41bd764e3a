//go:build linux

package work

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// AndrewPhases names the timed parts. The fifth phase is split, since only compiling can be scaled down.
var AndrewPhases = [...]string{"mkdir", "copy", "stat", "read", "compile", "link"}

// andrew makes Dir, whose parent must exist, and builds a program in it.
func (j *job) andrew() error {
	files := project(j.Seed)
	link := []string{"cc", "-o", "program"}
	phases := [len(AndrewPhases)]func() error{
		func() error { return os.Mkdir(j.Dir, 0o755) },
		func() error {
			for _, f := range files {
				if err := os.WriteFile(filepath.Join(j.Dir, f.name), f.data, 0o644); err != nil {
					return err
				}
			}
			return nil
		},
		func() error { return statAll(j.Dir, files) },
		func() error { return readBack(j.Dir, files) },
		func() error {
			for unit := range j.Count {
				if _, err := run(j.Dir, "cc", "-O2", "-c", unitName(unit)+".c"); err != nil {
					return err
				}
				link = append(link, unitName(unit)+".o")
			}
			return nil
		},
		func() error { _, err := run(j.Dir, link...); return err },
	}
	return j.timed(func() error {
		for _, phase := range phases {
			start := time.Now()
			if err := phase(); err != nil {
				return err
			}
			j.Phases = append(j.Phases, time.Since(start).Seconds())
		}
		return nil
	})
}

func statAll(dir string, files []file) error {
	if entries, err := os.ReadDir(dir); err != nil {
		return err
	} else if len(entries) != len(files) {
		return fmt.Errorf("the listing has %d names instead of %d", len(entries), len(files))
	}
	for _, f := range files {
		if info, err := os.Stat(filepath.Join(dir, f.name)); err != nil {
			return err
		} else if info.Size() != int64(len(f.data)) {
			return fmt.Errorf("%s has %d bytes instead of %d", f.name, info.Size(), len(f.data))
		}
	}
	return nil
}
