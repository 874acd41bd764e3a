package units_test

import (
	"testing"
	"time"
	_ "time/tzdata"

	"p2pfs/internal/units"
)

func TestTimes(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	now := time.Date(2026, 12, 25, 9, 30, 0, 0, berlin)
	for text, want := range map[string]string{
		"2026-12-24": "2026-12-23T23:00:00Z", " 2026-12-24  18:00 ": "2026-12-24T17:00:00Z", "2026-7-1 8:05": "2026-07-01T06:05:00Z",
		"2026-12-24 18:00:01.250": "2026-12-24T17:00:01.25Z", "2026-12-24t18:00": "2026-12-24T17:00:00Z",
		"2026-12-24T18:00:00Z": "2026-12-24T18:00:00Z", "2026-12-24T18:00:00.5-05:00": "2026-12-24T23:00:00.5Z",
		"2026-12-24 18:00:00.000000001 +0200": "2026-12-24T16:00:00.000000001Z", "2026-12-24 18:00 utc": "2026-12-24T18:00:00Z",
		"2h ago": "2026-12-25T06:30:00Z", "an hour ago": "2026-12-25T07:30:00Z", "1 day 30 minutes Ago": "2026-12-24T08:00:00Z", "now": "2026-12-25T08:30:00Z",
		"yesterday": "2026-12-23T23:00:00Z", "yesterday 18:00": "2026-12-24T17:00:00Z", "8:15": "2026-12-25T07:15:00Z",
		"": "", "ago": "", "2h": "", "-2h ago": "", "2026-02-30": "", "2026-12-24 25:00": "", "12/24/2026": "", "24-12-2026": "",
		"0001-01-01": "", "9999-01-01": "", "2026-12-24 18:00 EST": "", "2026": "", "before-upgrade": "", "utc": "",
	} {
		got, err := units.ParseTime(text, now)
		if (err != nil) != (want == "") || err == nil && got.UTC().Format(time.RFC3339Nano) != want {
			t.Errorf("%q gave %v, %v; want %q", text, got.UTC(), err, want)
		}
	}
	// Summer time ends in this night.
	for at, i := time.Date(2026, 10, 24, 23, 0, 0, 0, time.UTC), 0; i < 12; i++ {
		at = at.Add(20*time.Minute + []time.Duration{0, time.Millisecond, 1}[i/4])
		if back, err := units.ParseTime(units.Time(at.In(berlin)), now); err != nil || !back.Equal(at) {
			t.Errorf("%v is written %q, and read as %v, %v", at, units.Time(at.In(berlin)), back, err)
		}
	}
}
