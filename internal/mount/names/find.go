package names

import (
	"cmp"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// Dir is one directory of the volume.
type Dir interface {
	Has(name string) (bool, error)
	// After returns the first name that sorts after the given one, or "".
	After(name string) (string, error)
}

// Find returns the name in dir that a program means, or "" if there is none.
// A name with escapes means only its own bytes.
func (r Rules) Find(dir Dir, shown string) (string, error) {
	stored := r.Stored(shown)
	if found, err := exactly(dir, stored); found != "" || err != nil || r == Bytes {
		return found, err
	}
	switch start, end, long := strings.Cut(shown, cut); {
	case long:
		return findLong(dir, r.Stored(start), end)
	case escapedByte.MatchString(shown):
		return "", nil
	case r == Windows:
		return lastTwin(dir, "", chars(shown), "")
	}
	if nfd := norm.NFD.String(shown); nfd != stored {
		return exactly(dir, nfd)
	}
	return "", nil
}

// Spell returns a name of dir as Show gives it on Windows, without reading all of dir.
func Spell(dir Dir, stored string) (string, error) {
	keeper, err := lastTwin(dir, "", chars(stored), stored)
	return Windows.show(stored, cmp.Or(keeper, stored)), err
}

func exactly(dir Dir, name string) (string, error) {
	if len(name) > maxName {
		return "", nil
	}
	if has, err := dir.Has(name); !has || err != nil {
		return "", err
	}
	return name, nil
}

func findLong(dir Dir, start, end string) (name string, err error) {
	for name = start; ; {
		if name, err = dir.After(name); name == "" || err != nil || !strings.HasPrefix(name, start) {
			return "", err
		}
		if strings.HasPrefix(end, digest(name)) {
			return name, nil
		}
	}
}

// lastTwin returns the last name that is start followed by rest in any case. It
// tries only the beginnings that some name has, such as seen, so its cost
// doesn't grow with the directory.
func lastTwin(dir Dir, start string, rest []string, seen string) (string, error) {
	if len(rest) == 0 {
		return exactly(dir, start)
	}
	if !strings.HasPrefix(seen, start) {
		var err error
		if seen, err = dir.After(start); err != nil || !strings.HasPrefix(seen, start) {
			return "", err
		}
	}
	for _, char := range cases(rest[0]) {
		if found, err := lastTwin(dir, start+char, rest[1:], seen); found != "" || err != nil {
			return found, err
		}
	}
	return "", nil
}
