package search

import (
	"slices"
	"strings"
	"time"
)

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
	return &Query{c, p.notes}, nil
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
		switch {
		case strings.HasSuffix(a.ending, b.ending):
			c.ending = a.ending
		case strings.HasSuffix(b.ending, a.ending):
			c.ending = b.ending
		default:
			err = p.at(p.last, "no name ends in both %[1]s and %[2]s: write *%[1]s or *%[2]s, with that \"or\"", a.ending, b.ending)
		}
	}
	return c, err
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
	c, err = p.term(t)
	c.text = p.query[t.from:p.last.to]
	return c, err
}

func (p *parser) term(t token) (c clause, err error) {
	if err := p.checkOperator(t); err != nil {
		return c, err
	}
	found := fieldName.FindStringSubmatch(t.head())
	if found == nil {
		if err := p.checkPattern(t, ""); err != nil {
			return c, err
		}
		if strings.HasPrefix(t.pattern, ":/") {
			if c.test, err = p.path(t.pattern); err != nil {
				return c, p.at(t, "%v", err)
			}
			return c, nil
		}
		if c.test, err = p.word(t.pattern); err != nil {
			return c, p.at(t, "%v", err)
		}
		c.ending = extension(t.pattern)
		return c, nil
	}
	start, name, sign := found[0], strings.ToLower(found[1]), found[2]
	i := slices.IndexFunc(fields, func(f field) bool { return f.name == name })
	if i < 0 {
		var names []string
		for _, f := range fields {
			names = append(names, f.name+":")
		}
		return c, p.mistake(t.from, t.from+len(name), "there is no field %q: write one of %s, or put a name in quotes", name, strings.Join(names, " "))
	}
	switch {
	case sign == "!=":
		return c, p.mistake(t.from+len(name), t.from+len(start), "!= is no operator: write not %s", fields[i].example)
	case name == "size" && strings.Contains("<>=", sign):
		start = found[1]
	case sign != ":":
		return c, p.mistake(t.from+len(name), t.from+len(start), "%s takes a colon: write %s", name, fields[i].example)
	case t.text == start:
		return c, p.at(t, "%s: has no value: write %s, with no space", name, fields[i].example)
	}
	if !fields[i].patterned {
		c.test, err = p.amount(t, start, fields[i])
		return c, err
	}
	if err := p.checkPattern(t, start); err != nil {
		return c, err
	}
	value := t.pattern[len(start):]
	if c.test, err = fields[i].parse(p, value); err != nil {
		return c, p.mistake(t.from+len(start), t.to, "%v", err)
	}
	p.addAltMeanings(t, start, fields[i], c.test)
	switch name {
	case "name":
		if c.ending = extension(value); !strings.Contains(value, "*") {
			p.hints = append(p.hints, "name: matches a whole name. Leave it out to match a part.")
		}
	case "path":
		if p.paths = append(p.paths, pathTerm{t.text[len(start):], p.mistake(t.from+len(start), t.to, "")}); !strings.HasPrefix(value, "*") {
			p.hints = append(p.hints, "path: counts from the top of the volume. For a folder further down, write path:*/NAME.")
		}
	}
	return c, nil
}
