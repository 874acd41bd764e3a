package report

import (
	"fmt"
	"slices"
	"strings"
)

// Marker is the line before and after a page's summary.
const Marker = "<!-- bench -->"

// Summary returns, in Markdown, the goals and a table of medians for each round trip.
func (r *Report) Summary() string {
	tables := slices.DeleteFunc(r.tables(), func(t table) bool { return t.title != "Goals" && t.title != "Missing" })
	var roundTrips []int
	for _, row := range r.Rows {
		roundTrips = append(roundTrips, row.RoundTripMS)
	}
	slices.Sort(roundTrips)
	for _, ms := range slices.Compact(roundTrips) {
		tables = append(tables, r.matrix(ms))
	}
	return r.markdown(tables)
}

// matrix has a row for each step and a column for each target. Andrew's phases and the scaling workload are left out.
func (r *Report) matrix(roundTripMS int) table {
	var steps, targets []string
	cells := map[[2]int]string{}
	for _, row := range r.Rows {
		if row.RoundTripMS != roundTripMS || row.Target == guestLocal || row.Step != row.plainStep() ||
			strings.Contains(row.Step, ":") || strings.HasPrefix(row.Workload, "scale-") {
			continue
		}
		cell := number(row.Median)
		if synced := r.row(Key{row.Workload, row.Step + Synced, row.Target, roundTripMS}); synced != nil {
			cell += " (" + number(synced.Median) + ")"
		}
		if row.Guest != nil && (roundTripMS == 0 || !row.Guest.Subtracted) {
			cell = "≤ " + cell
		}
		if row.Done != row.Whole {
			cell += " †"
		}
		cells[[2]int{index(&steps, row.Step), index(&targets, row.Target)}] = cell
	}
	t := table{title: fmt.Sprintf("Seconds at %d ms", roundTripMS)}
	t.add(append([]string{"Step"}, targets...)...)
	for i, step := range steps {
		row := []string{step}
		for j := range targets {
			row = append(row, cells[[2]int{i, j}])
		}
		t.add(row...)
	}
	return t
}
