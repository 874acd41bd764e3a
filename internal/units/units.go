// Package units reads and writes sizes, durations and times as people type them. It
// imports only errs.
package units

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"p2pfs/internal/errs"
)

// ParseSize reads a number of bytes such as 500M, 2GiB or "1.5 gb". Units with
// an i are powers of 1024, and the others powers of 1000.
func ParseSize(text string) (int64, error) {
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	// A comma is a decimal point to half the world, and humanize would read 1,5G as 15G.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return 0, errs.New(errs.Invalid, "write a size below 8EiB like 500M, 2GiB or 1.5gb")
	}
	return int64(n), nil
}

// Size writes a number of bytes, rounded for reading.
func Size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

const day = 24 * time.Hour

var (
	durationTerm = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+) *([a-z]+) *`)
	durationUnit = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": day, "day": day, "days": day,
		"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
		"y": 365 * day, "year": 365 * day, "years": 365 * day,
	}
)

var months = regexp.MustCompile(`^\s*[0-9.]+\s*M\s*$`)

// MaxDuration leaves room to add a duration to a time, or to another duration.
const MaxDuration = 100 * 365 * day

// ParseDuration reads a duration such as 90s, 30d, 1h30m or "2 weeks". Only 0 needs no unit.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	if months.MatchString(text) {
		return 0, errs.New(errs.Invalid, "M could mean months or minutes: write a duration like 180d or 6m")
	}
	var total float64
	for {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil || durationUnit[term[2]] == 0 {
			return 0, errs.New(errs.Invalid, "write a duration like 90s, 15m, 12h or 30d")
		}
		n, err := strconv.ParseFloat(term[1], 64)
		total += n * float64(durationUnit[term[2]])
		if err != nil || total > float64(MaxDuration) {
			return 0, errs.New(errs.Invalid, "write a duration of at most 100y")
		}
		if rest = rest[len(term[0]):]; rest == "" {
			return time.Duration(math.Round(total)), nil
		}
	}
}

// Duration writes d to the millisecond, as ParseDuration reads it.
func Duration(d time.Duration) string {
	var text string
	for _, name := range []string{"d", "h", "m", "s", "ms"} {
		if unit := durationUnit[name]; d >= unit {
			text += strconv.FormatInt(int64(d/unit), 10) + name
			d %= unit
		}
	}
	if text == "" {
		return "0"
	}
	return text
}
