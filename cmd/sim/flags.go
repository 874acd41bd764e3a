package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"p2pfs/internal/units"
)

// checked is a flag that checks its text as it is parsed, so that bad text is wrong usage.
type checked struct {
	initial string // shown in the help
	set     func(text string) error
}

func (c checked) String() string        { return c.initial }
func (c checked) Set(text string) error { return c.set(strings.TrimSpace(text)) }
func (checked) Type() string            { return "value" }

func countFlag(to *int, least, most int) checked {
	return checked{strconv.Itoa(*to), func(text string) (err error) {
		if *to, err = strconv.Atoi(text); err != nil || *to < least || *to > most {
			return fmt.Errorf("use a whole number from %d to %d", least, most)
		}
		return nil
	}}
}

func seedFlag(to *uint64) checked {
	return checked{strconv.FormatUint(*to, 10), func(text string) (err error) {
		if *to, err = strconv.ParseUint(text, 10, 64); err != nil {
			return errors.New("use a whole number that isn't negative")
		}
		return nil
	}}
}

func choiceFlag(to *string, choices ...string) checked {
	return checked{*to, func(text string) error {
		if *to = strings.ToLower(text); !slices.Contains(choices, *to) {
			return fmt.Errorf("use one of %s", strings.Join(choices, ", "))
		}
		return nil
	}}
}

func delayFlag(to *time.Duration, most time.Duration) checked {
	return checked{units.Duration(*to), func(text string) (err error) {
		if *to, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", ""))); err != nil || *to < 0 || *to > most {
			return fmt.Errorf("write a time with its unit, like 50ms or 0.2ms, from 0 to %s", units.Duration(most))
		}
		return nil
	}}
}

// shareFlag takes 0.1 or 10%.
func shareFlag(to *float64, most float64) checked {
	return checked{"0", func(text string) (err error) {
		digits, percent := strings.CutSuffix(text, "%")
		if *to, err = strconv.ParseFloat(strings.TrimSpace(digits), 64); percent {
			*to /= 100
		}
		if err == nil && *to >= 0 && *to <= most {
			return nil
		}
		return fmt.Errorf("write a share like 0.1 or 10%%, of at most %g%%", 100*most)
	}}
}

var rate = regexp.MustCompile(`^([\d.]+ *[kKmMgG]?i?)(B|B/s|bit|bit/s|bps|b/s)$`)

// rateFlag sets bytes a second. It wants the unit, since bits and bytes are both usual.
func rateFlag(to *int64) checked {
	return checked{"0", func(text string) (err error) {
		if *to = 0; text == "0" {
			return nil
		}
		if m := rate.FindStringSubmatch(text); m != nil {
			if *to, err = units.ParseSize(m[1]); m[2][0] == 'b' {
				*to /= 8
			}
		}
		if err != nil || *to < 1000 {
			return errors.New("write a rate like 100Mbit or 12MB/s, of at least 8kbit, or 0 for no limit")
		}
		return nil
	}}
}
