package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// plain escapes what a terminal would act on or hide, and bytes that aren't UTF-8.
// Members choose their own names, and those stand in verdicts and errors too.
func plain(text string) string {
	var out strings.Builder
	for i, r := range text {
		switch _, size := utf8.DecodeRuneInString(text[i:]); {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, text[i])
		case unicode.IsGraphic(r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}

// exact returns a path as it was before JSON, from its control.PathBytes.
func exact(path string, bytes []byte) string { return cmp.Or(string(bytes), path) }

// say writes one line of progress, or an error.
func say(line string) { fmt.Fprintln(os.Stderr, plain(line)) }

func warn(warning string) {
	if warning != "" {
		say("Warning: " + warning)
	}
}

// show writes a result.
func show(lines ...string) error {
	for _, line := range lines {
		if _, err := fmt.Println(plain(line)); err != nil {
			return err
		}
	}
	return nil
}

func showJSON(v any) error {
	text, err := json.MarshalIndent(v, "", "  ")
	if err == nil {
		_, err = fmt.Println(plainJSON(string(text)))
	}
	return err
}

// plainJSON escapes what encoding/json leaves for a terminal to act on or hide. The values stay the same.
func plainJSON(text string) string {
	var out strings.Builder
	for _, r := range text {
		if r == '\n' || unicode.IsGraphic(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}
