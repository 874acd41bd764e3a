package webdav

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxNesting    = 32
	maxAttributes = 64
	xmlSpace      = "http://www.w3.org/XML/1998/namespace"
)

func dav(local string) xml.Name { return xml.Name{Space: "DAV:", Local: local} }

// element is XML whose namespaces are resolved, so that it means the same wherever it is written again.
type element struct {
	xml.StartElement
	content []any // each a string or an *element
}

func empty(name xml.Name) *element { return &element{StartElement: xml.StartElement{Name: name}} }

// parseXML returns a document's top element, or nil if the text is blank.
func parseXML(text []byte) (*element, error) {
	decoder, open := xml.NewDecoder(bytes.NewReader(text)), []*element{{}}
	for {
		token, err := decoder.Token()
		parent := open[len(open)-1]
		if errors.Is(err, io.EOF) {
			if tops := parent.children(); len(tops) == 1 {
				return tops[0], nil
			} else if len(bytes.TrimSpace(text)) == 0 {
				return nil, nil
			}
			err = errors.New("it must have one top element")
		}
		if err != nil {
			return nil, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			e, err := newElement(t)
			if err != nil {
				return nil, err
			} else if len(open) > maxNesting {
				return nil, errors.New("it is nested too deeply")
			}
			parent.content, open = append(parent.content, e), append(open, e)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			parent.content = append(parent.content, string(t))
		}
	}
}

// newElement refuses what encoding/xml lets pass, and what would make a listing unreadable once it is stored as a property.
func newElement(start xml.StartElement) (*element, error) {
	e := empty(start.Name)
	if !isName(e.Name) || e.Name.Space == xmlSpace || len(start.Attr) > maxAttributes {
		return nil, fmt.Errorf("the element %q isn't valid", e.Name.Local)
	}
	for _, a := range start.Attr {
		switch repeated := slices.ContainsFunc(e.Attr, func(o xml.Attr) bool { return o.Name == a.Name }); {
		case repeated || !isName(a.Name) || a.Name.Space == "xmlns" && a.Value == "":
			return nil, fmt.Errorf("the attribute %q isn't valid", a.Name.Local)
		case a.Name.Space != "xmlns" && a.Name != xml.Name{Local: "xmlns"}:
			e.Attr = append(e.Attr, a)
		}
	}
	return e, nil
}

func isName(name xml.Name) bool {
	first, _ := utf8.DecodeRuneInString(name.Local)
	return (unicode.IsLetter(first) || first == '_') && !strings.Contains(name.Local, ":") && name.Space != "http://www.w3.org/2000/xmlns/"
}

// children returns the elements in e, which may be nil.
func (e *element) children() (all []*element) {
	if e == nil {
		return nil
	}
	for _, c := range e.content {
		if child, ok := c.(*element); ok {
			all = append(all, child)
		}
	}
	return all
}

// child returns the first element in e that has a name of WebDAV's, or nil.
func (e *element) child(local string) *element {
	for _, c := range e.children() {
		if c.Name == dav(local) {
			return c
		}
	}
	return nil
}

func (e *element) text() string {
	var all strings.Builder
	for _, c := range e.content {
		text, _ := c.(string)
		all.WriteString(text)
	}
	return strings.TrimSpace(all.String())
}

// String returns e as XML that declares all its namespaces.
func (e *element) String() string {
	var out strings.Builder
	out.WriteString("<" + e.Name.Local + ` xmlns="` + escape(e.Name.Space) + `"`)
	for i, a := range e.Attr {
		switch a.Name.Space {
		case "":
			out.WriteString(" ")
		case xmlSpace:
			out.WriteString(" xml:")
		default:
			fmt.Fprintf(&out, ` xmlns:a%d="%s" a%d:`, i, escape(a.Name.Space), i)
		}
		out.WriteString(a.Name.Local + `="` + escape(a.Value) + `"`)
	}
	out.WriteString(">")
	for _, c := range e.content {
		switch c := c.(type) {
		case string:
			out.WriteString(escape(c))
		case *element:
			out.WriteString(c.String())
		}
	}
	return out.String() + "</" + e.Name.Local + ">"
}

func escape(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // a Builder takes everything
	return out.String()
}

// tag returns an element of WebDAV's around some XML. Some clients know those only by a prefix.
func tag(local, inner string) string { return "<D:" + local + ">" + inner + "</D:" + local + ">" }
