package topology

import (
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"p2pfs/internal/errs"
)

// MaxDelay is the longest delay of a link. Beyond a second or so, nodes take each other to be offline anyway.
const MaxDelay = time.Minute

var (
	number = regexp.MustCompile(`^([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\pZ*(?i:ms)?$`)
	// grouped may be a number with a thousands separator as well as a fraction.
	grouped = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
)

func isBlank(cell string) bool {
	return slices.Contains([]string{"", "-", "–", "—", "x", "n/a", "na"}, strings.ToLower(cell))
}

func isName(cell string) bool { return !isBlank(cell) && !number.MatchString(cell) }

// ReadMatrix reads a square table of delays in milliseconds, as a spreadsheet
// saves it. Titles, names of rows and columns, and an empty diagonal are optional.
func ReadMatrix(r io.Reader) ([][]time.Duration, error) {
	rows, separator, err := readRows(r)
	if err != nil {
		return nil, err
	}
	header, rows := body(rows)
	dropMargin(rows)
	var names []string
	numbered := numberedHeader(rows)
	if numbered {
		header, rows = rows[0].cells, rows[1:]
	}
	if numbered || !slices.ContainsFunc(rows, func(r row) bool { return number.MatchString(r.cell(0)) }) && isName(rows[0].cell(0)) {
		for i, r := range rows {
			names, rows[i].cells = append(names, r.cell(0)), r.cells[1:]
		}
	}
	if err := checkSquare(rows); err != nil {
		return nil, err
	}
	order, mark := columnOrder(header, names, len(rows)), decimalMark(rows, separator)
	delays := make([][]time.Duration, len(rows))
	for from, r := range rows {
		delays[from] = make([]time.Duration, len(rows))
		for to, column := range order {
			if cell := r.cell(column); from != to || !isBlank(cell) {
				if delays[from][to], err = parseDelay(cell, mark); err != nil {
					return nil, errs.New(errs.Invalid, "line %d, delay %d: %w", r.line, column+1, err)
				}
			}
		}
	}
	return delays, nil
}

// body drops titles and notes. It returns the rows of delays, and the last row before them.
func body(rows []row) (header []string, delays []row) {
	for rows[len(rows)-1].numbers() == 0 {
		rows = rows[:len(rows)-1]
	}
	// A title may have a number in it, but is then narrower than the table, or followed by its header.
	sites := rows[len(rows)-1].numbers()
	for len(rows) > 1 && (rows[0].numbers() == 0 || isName(rows[0].cell(0)) && rows[0].numbers() == 1 &&
		(rows[1].numbers() == 0 || sites > 2 && len(rows) > sites)) {
		header, rows = rows[0].cells, rows[1:]
	}
	return header, rows
}

// numberedHeader reports whether the first row and column number the sites.
func numberedHeader(rows []row) bool {
	if len(rows) < 2 || number.MatchString(rows[0].cell(0)) || isBlank(rows[1].cell(1)) && !isName(rows[0].cell(0)) {
		return false
	}
	return slices.EqualFunc(rows[0].cells[1:], rows[1:], func(name string, r row) bool { return name == r.cell(0) })
}

// checkSquare lets the last row lack its last cell, which is on the diagonal.
func checkSquare(rows []row) error {
	width := len(rows[0].cells)
	if slices.ContainsFunc(rows, func(r row) bool { return len(r.cells) == len(rows) }) {
		width = len(rows)
	}
	for i, r := range rows {
		if len(r.cells) != width && (len(r.cells) != width-1 || i != width-1) {
			return errs.New(errs.Invalid, "line %d has %d delays where the table has %d: give every row one for each site", r.line, len(r.cells), width)
		}
	}
	if width != len(rows) {
		return errs.New(errs.Invalid, "lines %d to %d are %d rows of %d delays: give one row and one column for each site",
			rows[0].line, rows[len(rows)-1].line, len(rows), width)
	}
	return nil
}

// columnOrder returns each site's column: by name if the header has just the rows' names, as a sorted sheet needs.
func columnOrder(header, names []string, sites int) []int {
	header = header[max(len(header)-sites, 0):]
	named := len(names) == sites && slices.Equal(slices.Compact(slices.Sorted(slices.Values(names))), slices.Sorted(slices.Values(header))) &&
		len(header) == sites
	order := make([]int, sites)
	for site := range order {
		if order[site] = site; named {
			order[site] = slices.Index(header, names[site])
		}
	}
	return order
}

// decimalMark returns the mark that the table's plain fractions use, or "" if that is open.
func decimalMark(rows []row, separator rune) string {
	for _, r := range rows {
		for _, cell := range r.cells {
			if m := number.FindStringSubmatch(cell); m != nil && !grouped.MatchString(m[1]) {
				if i := strings.IndexAny(m[1], ".,"); i >= 0 {
					return m[1][i : i+1]
				}
			}
		}
	}
	if separator == ';' {
		return ""
	}
	return "."
}

func parseDelay(cell, mark string) (time.Duration, error) {
	m := number.FindStringSubmatch(cell)
	if m == nil {
		return 0, errs.New(errs.Invalid, "%.40q isn't a number: write milliseconds, like 42 or 0.5", cell)
	}
	if grouped.MatchString(m[1]) && (mark == "" || !strings.Contains(m[1], mark)) {
		return 0, errs.New(errs.Invalid, "%q may be a fraction or thousands: write it with two or four decimals, or with no separator", cell)
	}
	ms, err := strconv.ParseFloat(strings.Replace(m[1], ",", ".", 1), 64)
	if ms < 0 {
		return 0, errs.New(errs.Invalid, "%.40q is negative: a delay is 0 or more", cell)
	}
	if err != nil || ms > float64(MaxDelay.Milliseconds()) {
		return 0, errs.New(errs.Invalid, "%.40q is more than a minute: write milliseconds", cell)
	}
	return time.Duration(ms * float64(time.Millisecond)).Round(time.Microsecond), nil
}
