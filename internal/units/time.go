package units

import (
	"strings"
	"time"

	"p2pfs/internal/errs"
)

// ParseTime reads a time such as 2026-12-24, "2026-12-24 18:00", 18:00,
// "yesterday 18:00", "2h ago" or RFC 3339. A day alone means its start, and
// without a zone the time is in now's.
func ParseTime(text string, now time.Time) (time.Time, error) {
	words := strings.Fields(strings.ToUpper(text))
	switch last := len(words) - 1; {
	case last < 0:
	case last == 0 && words[0] == "NOW":
		return now, nil
	case words[last] == "AGO":
		if words[0] == "A" || words[0] == "AN" {
			words[0] = "1"
		}
		d, err := ParseDuration(strings.Join(words[:last], " "))
		return now.Add(-d), err
	case words[0] == "TODAY":
		words[0] = now.Format(time.DateOnly)
	case words[0] == "YESTERDAY":
		words[0] = now.AddDate(0, 0, -1).Format(time.DateOnly)
	case strings.Contains(words[0][:min(len(words[0]), 3)], ":"):
		words = append([]string{now.Format(time.DateOnly)}, words...)
	}
	text = strings.Join(words, " ")
	if day, utc := strings.CutSuffix(text, "UTC"); utc {
		text, now = strings.TrimSpace(day), now.UTC()
	}
	for _, clock := range []string{"", " 15:04", " 15:04:05", "T15:04", "T15:04:05"} {
		for _, zone := range []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700"} {
			// Versions' times are nanoseconds in 64 bits, which span the years 1678 to 2261.
			if t, err := time.ParseInLocation("2006-1-2"+clock+zone, text, now.Location()); err == nil && time.Unix(0, t.UnixNano()).Equal(t) {
				return t, nil
			}
		}
	}
	return time.Time{}, errs.New(errs.Invalid, `write a time like 2026-12-24, "2026-12-24 18:00" or "2h ago"`)
}

// Time writes t exactly, as ParseTime reads it. It names the zone only in the hour that the end of summer time repeats.
func Time(t time.Time) string {
	layout := time.DateTime
	switch ns := t.Nanosecond(); {
	case ns%1e6 != 0:
		layout += ".000000000"
	case ns != 0:
		layout += ".000"
	}
	if back, err := ParseTime(t.Format(layout), t); err != nil || !back.Equal(t) {
		layout += " Z07:00"
	}
	return t.Format(layout)
}
