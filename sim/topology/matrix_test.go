package topology

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"p2pfs/internal/errs"
)

const threeSites = "[[0s 41.5ms 112ms] [42ms 0s 1.07825s] [113ms 79ms 0s]]"

var spellings = map[string]string{
	"bare":            "0,41.5,112\n42,0,1078.25\n113,79,0",
	"named":           "site,a,b,c\na,0,41.5,112\nb,42,0,1078.25\nc,113,79,0\n",
	"header alone":    "a,b,c\n0,41.5,112\n42,0,1078.25\n113,79,0\n",
	"numbered":        ",0,1,2\n0,0,41.5,112\n1,42,0,1078.25\n2,113,79,0\n",
	"sorted by row":   ",c,a,b\na,112,0,41.5\nb,1078.25,42,0\nc,0,113,79\n",
	"German Excel":    "\ufeffsep=;\r\nLaufzeiten 2026;;;\r\n;;;\r\n;a;b;c\r\na;0;41,5;112\r\nb;42;0;1.078,25\r\nc;113;79;0\r\n;;;\r\n",
	"quoted commas":   "0,\"41,5\",112\r42,0,\"1078,25\"\r113,79,0\r",
	"title and notes": "Pings,2026\n,,a,b,c,note\n,a,0,41.5,112,home\n,b,42,0,1078.25\n,c,113,79,0,\nfrom my laptop\n",
	"empty diagonal":  "\t41.5\t112\n42\t\t1078.25\n113\t79\t\n",
	"units":           "-|41.5 ms|112ms\n42 ms|-|1 078.25 ms\n113 ms|79 ms|-\n",
	"typed":           "# my sites\n  0   41.5  112\n 42   0     1078.25\n113  79     0\n",
}

func TestSpellingsOfOneMatrix(t *testing.T) {
	check := func(name, text string) {
		if delays, err := ReadMatrix(strings.NewReader(text)); err != nil || fmt.Sprint(delays) != threeSites {
			t.Errorf("%s: got %v, %v", name, delays, err)
		}
	}
	for name, text := range spellings {
		check(name, text)
	}
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(spellings["named"])
	if err != nil {
		t.Fatal(err)
	}
	check("UTF-16", wide)
}

func TestBadMatricesAreRefusedWithTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"title\n\n0,1,2\n1,0\n2,3,0\n":       "line 4 has 2 delays",
		"a,b\n0,5\n5\n":                      "line 3 has 1 delays",
		"0,1\n1,0,3\n2,3,0\n":                "line 1 has 2 delays",
		"0,1,2\n1,0,3\n2,3,0,4\n":            "line 3 has 4 delays",
		",a,b,c\na,0\nb,1,0,3\nc,2,3,0\n":    "line 2 has 1 delays",
		"0,1,2\n1,0,3\n":                     "lines 1 to 2 are 2 rows of 3",
		"a;b\n0;1\n-1,5;0\n":                 `line 3, delay 1: "-1,5" is negative`,
		"0,1,2\n1,0,\"\",\n2,3,0\n":          "line 2 has 2 delays",
		"0,,2\n1,0,3\n2,3,0\n":               `line 1, delay 2: "" isn't a number`,
		"#DIV/0!,5,7\n5,0,3\n7,3,0\n":        `line 1, delay 1: "#DIV/0!" isn't a number`,
		"0,\x1b[2J\n1,0\n":                   `"\x1b[2J" isn't a number`,
		"0;1.200\n5;0\n":                     "line 1, delay 2: \"1.200\" may be a fraction or thousands",
		"0,\"1,200\"\n5.5,0\n":               "may be a fraction or thousands",
		"0,1e9\n1,0\n":                       "more than a minute",
		"":                                   "no numbers",
		"PK\x03\x04\x00\x00":                 "save it as CSV",
		strings.Repeat("1", maxFile) + ",\n": "larger than 8 MiB",
	} {
		if _, err := ReadMatrix(strings.NewReader(text)); !errors.Is(err, errs.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave %v, want %q", text, err, want)
		}
	}
}

func FuzzReadMatrix(f *testing.F) {
	for _, text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		delays, err := ReadMatrix(strings.NewReader(text))
		if err != nil {
			if !errors.Is(err, errs.Invalid) || strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("refused with %q", err)
			}
			return
		}
		for i := range (len(delays) + 1) * (len(delays) + 1) {
			if d := (Matrix{Delays: delays}).Link(i/(len(delays)+1), i%(len(delays)+1)).Delay; d < 0 || d > MaxDelay {
				t.Errorf("a delay of %v", d)
			}
		}
	})
}
