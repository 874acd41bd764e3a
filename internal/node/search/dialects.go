package search

import (
	"regexp"
	"strings"
	"unicode/utf8"
)

// This file refuses the syntax of other search languages. Read as a part of a name it would
// match nothing, and read as it was meant it would turn a search for report-draft around.

// otherOperators is what other languages have for and, or and not.
var otherOperators = map[string]string{"&": "and", "&&": "and", "+": "and", "|": "or", "||": "or", "!": "not", "-": "not"}

// checkOperator refuses a token that is, or starts with, an operator of another language.
func (p *parser) checkOperator(t token) error {
	head := t.head()
	first, size := utf8.DecodeRuneInString(head)
	rest := p.query[t.from+size : t.to]
	switch word := otherOperators[t.text]; {
	case word != "" && t.bare < 0:
		return p.at(t, `%[1]s is no operator: write %[2]s, or "%[1]s" in quotes for a name that has it`, t.text, word)
	case strings.ContainsRune(":<>=", first) && !strings.HasPrefix(t.pattern, ":/") || strings.HasPrefix(head, "!="):
		return p.mistake(t.from, t.from+size, "%c follows no field: write a term like tag:work, newer:7d or size>5M, or put a name that has it in quotes", first)
	case strings.ContainsRune("-!–—−", first) && rest != "":
		return p.mistake(t.from, t.from+size, `%c is no operator: write "not" and a space, as in not %s, or put a name that has it in quotes`, first, rest)
	case first == '+':
		return p.mistake(t.from, t.from+size, "+ is no operator: write %s alone, or put a name that has the + in quotes", rest)
	}
	return nil
}

var (
	otherOr  = regexp.MustCompile(`\|+|[,;]\*\.`)
	otherAnd = regexp.MustCompile(`&&`)
	// extensionList is *.pdf,txt and the like.
	extensionList = regexp.MustCompile(`^\*\.\w+[,;]`)
	regular       = regexp.MustCompile(`^\^|.\$$|\.\+`)
	openBraces    = regexp.MustCompile(`\{[^}]*,$|\{\w+\.\.\w+\}`)
)

// checkPattern refuses what other languages write inside a pattern. start is its field, if it has one.
func (p *parser) checkPattern(t token, start string) error {
	const orQuote = ", or put a name that has this in quotes"
	value := t.pattern[len(start):]
	visible := unescapedOnly(value)
	refuse := func(problem string) error { return p.mistake(t.from+len(start), t.to, "%s", problem) }
	joined := func(at []int, word string) string {
		if left, right := value[:at[0]], strings.TrimLeft(value[at[0]:], "|&,;"); left != "" && right != "" && t.bare < 0 {
			return start + left + " " + word + " " + start + strings.TrimPrefix(right, start)
		}
		return word + " between spaces"
	}
	for _, pair := range escaped.FindAllString(value, -1) {
		if c := pair[1] | ' '; 'a' <= c && c <= 'z' || '0' <= pair[1] && pair[1] <= '9' {
			return refuse(pair + ` means nothing here: write / between folders, [0-9] for a digit, and \\ for a backslash`)
		}
	}
	outside := braces.ReplaceAllStringFunc(visible, func(list string) string { return strings.ReplaceAll(list, ",", "_") })
	switch {
	case otherOr.MatchString(outside):
		at := otherOr.FindStringIndex(outside)
		return refuse(value[at[0]:at[0]+1] + " is no operator: write " + joined(at, "or") + orQuote)
	case otherAnd.MatchString(visible):
		return refuse("&& is no operator: write " + joined(otherAnd.FindStringIndex(visible), "and") + orQuote)
	case extensionList.MatchString(visible), strings.HasSuffix(visible, "*.") && strings.HasPrefix(p.query[t.to:], "("):
		return refuse("this is no list of endings: write one like *.{pdf,txt}")
	case openBraces.MatchString(visible):
		return refuse("braces take a list with commas and no spaces: write one like *.{pdf,txt}, or [1-3] for a range" + orQuote)
	case regular.MatchString(visible), strings.Contains(value, `.*\.`):
		return refuse("a pattern is no regular expression: write report* for a name's start, and *.pdf for its end" + orQuote)
	}
	return nil
}
