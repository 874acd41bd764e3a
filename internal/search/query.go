package search

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"p2pfs/internal/errs"
)

// Limits on a query.
const (
	maxQuery = 4096 // bytes
	maxTerms = 128
	maxDepth = 32
)

// Mistake is what is wrong with a query, and where. Its kind is errs.Invalid.
type Mistake struct {
	From, To int    // the bytes of the query that are at fault
	Problem  string // ends in the way out
	column   int
}

func (m *Mistake) Error() string {
	return fmt.Sprintf("at character %d of the query: %s", m.column, m.Problem)
}

func (m *Mistake) Unwrap() error { return errs.Invalid }

// Query is a condition on one name of an inode.
type Query struct {
	clause
	writers []pattern
}

type clause struct {
	test func(*subject) bool
	text string // with every operator spelt out
	or   bool   // it needs parentheses under another operator
	and  bool   // it needs them under not
}

// String returns the query as it was understood.
func (q *Query) String() string { return q.text }

// token is a parenthesis, an operator or a term.
type token struct {
	from, to int
	text     string // without quotes
	bare     int    // how much of text came before any quote, or -1 if it has none
}

func (t token) is(word string) bool { return t.bare < 0 && strings.EqualFold(t.text, word) }

type parser struct {
	query   string
	now     time.Time
	tokens  []token
	last    token // the one before tokens
	terms   int
	writers []pattern
}

// Parse reads a query, whose times count from now. Its errors are of type *Mistake.
func Parse(query string, now time.Time) (*Query, error) {
	p := &parser{query: query, now: now}
	if err := p.split(); err != nil {
		return nil, err
	}
	c, err := p.any(0)
	if err == nil && len(p.tokens) > 0 {
		err = p.at(p.tokens[0], `this ")" closes nothing: remove it, or put a name that has it in quotes`)
	}
	if err != nil {
		return nil, err
	}
	return &Query{c, p.writers}, nil
}

func (p *parser) mistake(from, to int, format string, args ...any) error {
	return &Mistake{from, to, fmt.Sprintf(format, args...), utf8.RuneCountInString(p.query[:from]) + 1}
}

func (p *parser) at(t token, format string, args ...any) error {
	return p.mistake(t.from, t.to, format, args...)
}

func (p *parser) split() error {
	q := p.query
	for i, r := range q {
		if i+utf8.RuneLen(r) > maxQuery {
			return p.mistake(i, len(q), "a query has at most %d bytes: shorten it", maxQuery)
		}
		if r == utf8.RuneError && !strings.HasPrefix(q[i:], string(r)) {
			return p.mistake(i, i+1, "this byte isn't UTF-8: write * in its place")
		}
	}
	ends := func(r rune) bool { return unicode.IsSpace(r) || r == '(' || r == ')' || r == '"' }
	for at := 0; ; {
		if at = len(q) - len(strings.TrimLeftFunc(q[at:], unicode.IsSpace)); at == len(q) {
			return nil
		}
		t := token{from: at, bare: -1}
		if q[at] == '(' || q[at] == ')' {
			t.text, at = q[at:at+1], at+1
		} else {
			for {
				n := strings.IndexFunc(q[at:]+" ", ends)
				if t.text, at = t.text+q[at:at+n], at+n; !strings.HasPrefix(q[at:], `"`) {
					break
				}
				if t.bare < 0 {
					t.bare = len(t.text)
				}
				if n = closingQuote(q[at+1:]); n < 0 {
					return p.mistake(at, at+1, `this quote is never closed: add another`)
				}
				t.text, at = t.text+q[at+1:at+1+n], at+n+2
			}
		}
		t.to = at
		p.tokens = append(p.tokens, t)
	}
}

// closingQuote passes over what a backslash escapes, and leaves that to the pattern.
func closingQuote(text string) int {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return -1
}

func (p *parser) sees(word string) bool { return len(p.tokens) > 0 && p.tokens[0].is(word) }

func (p *parser) next() token {
	p.last, p.tokens = p.tokens[0], p.tokens[1:]
	return p.last
}

func (p *parser) take(word string) bool {
	seen := p.sees(word)
	if seen {
		p.next()
	}
	return seen
}

// any reads clauses with "or" between them.
func (p *parser) any(depth int) (clause, error) {
	c, err := p.all(depth)
	for err == nil && p.take("or") {
		a := c
		var b clause
		b, err = p.all(depth)
		c = clause{test: func(s *subject) bool { return a.test(s) || b.test(s) }, text: a.text + " or " + b.text, or: true}
	}
	return c, err
}

// all reads clauses with "and", or nothing, between them.
func (p *parser) all(depth int) (clause, error) {
	c, err := p.one(depth)
	for err == nil && (p.take("and") || len(p.tokens) > 0 && !p.sees("or") && !p.sees(")")) {
		a := c
		var b clause
		b, err = p.one(depth)
		c = clause{test: func(s *subject) bool { return a.test(s) && b.test(s) }, text: a.within(a.or) + " and " + b.within(b.or), and: true}
	}
	return c, err
}

func (c clause) within(parentheses bool) string {
	if parentheses {
		return "(" + c.text + ")"
	}
	return c.text
}

func (p *parser) one(depth int) (c clause, err error) {
	const example = "such as tag:work or *.pdf"
	switch {
	case len(p.tokens) == 0 && p.last.to == 0:
		return c, p.mistake(0, 0, "it is empty: say what to find, %s", example)
	case len(p.tokens) == 0:
		return c, p.at(p.last, "nothing follows %q: add a term, %s", p.last.text, example)
	case p.sees("and") || p.sees("or") || p.sees(")"):
		return c, p.at(p.tokens[0], "a term is missing before %q: add one, or put a name that has it in quotes", p.tokens[0].text)
	case depth == maxDepth && (p.sees("not") || p.sees("(")):
		return c, p.at(p.tokens[0], "this is nested more than %d deep: use fewer parentheses and nots", maxDepth)
	case p.take("not"):
		c, err := p.one(depth + 1)
		return clause{test: func(s *subject) bool { return !c.test(s) }, text: "not " + c.within(c.or || c.and)}, err
	case p.take("("):
		open := p.last
		if c, err = p.any(depth + 1); err == nil && !p.take(")") {
			err = p.at(open, `this "(" is never closed: add a ")", or put a name that has it in quotes`)
		}
		return c, err
	}
	t := p.next()
	if p.terms++; p.terms > maxTerms {
		return c, p.at(t, "a query has at most %d terms: use a pattern for several", maxTerms)
	}
	c.text = p.query[t.from:t.to]
	c.test, err = p.term(t)
	return c, err
}
