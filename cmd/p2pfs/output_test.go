package main

import "testing"

func TestPlain(t *testing.T) {
	for text, want := range map[string]string{
		"Zoë's 笔记本":         "Zoë's 笔记本",
		"a\x1b[2J\r\n\tb":   `a\x1b[2J\r\n\tb`,
		"\u009b1m \u202eab": `\u009b1m \u202eab`,
		"\x9b\ufffd":        `\x9b` + "\ufffd",
	} {
		if got := plain(text); got != want {
			t.Errorf("plain(%q) = %q, want %q", text, got, want)
		}
	}
}
