package webdav

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"mime"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

const (
	// propertiesXattr has a resource's dead properties, which are those that clients store, as one XML element.
	propertiesXattr = "user.webdav.properties"
	maxProperties   = 256 // that one request may name
)

var errTooManyProperties = httpfile.Refuse(http.StatusRequestEntityTooLarge, "a request can name at most %d properties", maxProperties)

// liveNames are the properties that the server works out.
var liveNames = []string{"resourcetype", "displayname", "getcontentlength", "getcontenttype", "getetag", "getlastmodified", "supportedlock", "lockdiscovery"}

func isLive(name xml.Name) bool {
	return name == dav(name.Local) && slices.Contains(liveNames, name.Local)
}

// live returns a live property's XML, and whether the resource has that property.
func (q *request) live(r resource, name string) (inner string, has bool) {
	switch name {
	case "resourcetype":
		if r.isFolder() {
			inner = "<D:collection/>"
		}
		return inner, true
	case "displayname": // a client may take it for the name, so there is none where XML can't hold that
		base := path.Base(r.path)
		return escape(base), r.path != "." && !strings.ContainsFunc(base, func(c rune) bool { return c < ' ' || c >= unicode.ReplacementChar && c <= 0xffff })
	case "getcontentlength":
		return strconv.FormatInt(r.Size, 10), r.isFile()
	case "getcontenttype":
		return escape(cmp.Or(mime.TypeByExtension(path.Ext(r.path)), "application/octet-stream")), r.isFile()
	case "getetag":
		return r.etag(), r.isFile()
	case "getlastmodified":
		return r.Mtime.UTC().Format(http.TimeFormat), true
	case "supportedlock":
		if !q.readOnly {
			inner = tag("lockentry", lockKind("exclusive")) + tag("lockentry", lockKind("shared"))
		}
		return inner, true
	}
	return q.locks.describe(func(l *lock) bool { return l.covers(r.path) }), true
}

func (q *request) xattrs(r resource) (all map[string][]byte, err error) {
	var found map[string][]byte
	if r.HasXattrs {
		var at string
		if at, err = targetPath(q.ctx, q.view, r); err == nil {
			found, err = q.view.Xattrs(q.ctx, at)
		}
	}
	all = map[string][]byte{}
	maps.Copy(all, found)
	return all, err
}

// dead returns the properties that clients have stored. A mount can write anything there, so what isn't XML counts as none.
func (q *request) dead(r resource) ([]*element, error) {
	xattrs, err := q.xattrs(r)
	top, _ := parseXML(xattrs[propertiesXattr])
	return slices.DeleteFunc(top.children(), func(e *element) bool { return isLive(e.Name) }), err
}

// propstats is, for each status, the XML of the properties that have it.
type propstats map[int]string

func (p propstats) response(r resource) string {
	text := href(r.path, r.isFolder())
	if len(p) == 0 {
		p[http.StatusOK] = ""
	}
	for _, status := range slices.Sorted(maps.Keys(p)) {
		text += tag("propstat", tag("prop", p[status])+tag("status", fmt.Sprintf("HTTP/1.1 %d %s", status, http.StatusText(status))))
	}
	return tag("response", text) + "\n"
}

// query is what a PROPFIND asks for.
type query struct {
	names          []xml.Name
	all, onlyNames bool
}

func parseQuery(body *element) (asked query, err error) {
	asked.onlyNames = body.child("propname") != nil
	asked.all = body == nil || asked.onlyNames || body.child("allprop") != nil
	if !asked.all && body.child("prop") == nil {
		return asked, httpfile.Refuse(http.StatusBadRequest, "a propfind needs a prop, an allprop or a propname")
	}
	for _, e := range body.child("prop").children() {
		asked.names = append(asked.names, e.Name)
	}
	if len(asked.names) > maxProperties {
		return asked, errTooManyProperties
	}
	return asked, nil
}

// describe writes one resource's part of the answer to a PROPFIND.
func (q *request) describe(out io.Writer, r resource, asked query) (err error) {
	var dead []*element
	if asked.all || slices.ContainsFunc(asked.names, func(name xml.Name) bool { return !isLive(name) }) {
		// One that may not be read, or that has just gone, is still listed.
		if dead, err = q.dead(r); err != nil && !errors.Is(err, fs.ErrPermission) && errs.KindOf(err) != errs.NotExist {
			return err
		}
	}
	names, stats := asked.names, propstats{}
	if asked.all {
		names = nil
		for _, name := range liveNames {
			names = append(names, dav(name))
		}
		for _, e := range dead {
			names = append(names, e.Name)
		}
	}
	for _, name := range names {
		text, has := "", false
		if isLive(name) {
			text, has = q.live(r, name.Local)
			text = tag(name.Local, text)
		} else if i := slices.IndexFunc(dead, func(e *element) bool { return e.Name == name }); i >= 0 {
			text, has = dead[i].String(), true
		}
		switch {
		case has && asked.onlyNames:
			stats[http.StatusOK] += empty(name).String()
		case has:
			stats[http.StatusOK] += text
		case !asked.all:
			stats[http.StatusNotFound] += empty(name).String()
		}
	}
	_, err = io.WriteString(out, stats.response(r))
	return err
}

func (q *request) propfind() error {
	body, err := q.readXML("propfind")
	if err != nil {
		return err
	}
	asked, err := parseQuery(body)
	if err != nil {
		return err
	}
	r, err := q.find()
	if err != nil {
		return err
	}
	depth := q.r.Header.Get("Depth")
	if depth != "1" {
		if deep, err := q.deep(); err != nil {
			return httpfile.Refuse(http.StatusBadRequest, "the Depth must be 0 or 1")
		} else if deep && r.isFolder() {
			return q.sendElement(http.StatusForbidden, "error", "<D:propfind-finite-depth/>")
		}
	}
	return q.sendXML(http.StatusMultiStatus, "multistatus", func(out io.Writer) error {
		if err := q.describe(out, r, asked); err != nil || depth != "1" || !r.isFolder() {
			return err
		}
		return q.list(func(entry resource) error { return q.describe(out, entry, asked) })
	})
}

// list visits a folder's entries. It leaves out a symlink to a folder that the path has come through, so that a client's walk ends.
func (q *request) list(visit func(resource) error) error {
	var above []resource
	for info, err := range q.view.Entries(q.ctx, q.path) {
		var r resource
		if err == nil {
			r, err = follow(q.ctx, q.view, path.Join(q.path, info.Name), info)
		}
		if r.isLink() && r.isFolder() {
			if above == nil {
				above, err = ancestors(q.ctx, q.view, r.path)
			}
			r.exists = !slices.ContainsFunc(above, func(dir resource) bool { return dir.Ino == r.Ino })
		}
		if err == nil && r.exists {
			err = visit(r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// timeNames are the properties with which clients set the time of modification.
var timeNames = []xml.Name{{Space: "urn:schemas-microsoft-com:", Local: "Win32LastModifiedTime"}, dav("lastmodified"), dav("getlastmodified")}

// patch is the outcome of a PROPPATCH's instructions.
type patch struct {
	dead    []*element
	changed bool // dead has
	mtime   time.Time
	names   []xml.Name
	refused map[xml.Name]int // with their statuses
}

func (p *patch) apply(property *element, set bool) {
	if !slices.Contains(p.names, property.Name) {
		p.names = append(p.names, property.Name)
	}
	switch {
	case set && slices.Contains(timeNames, property.Name):
		var err error
		if p.mtime, err = http.ParseTime(property.text()); err != nil {
			if p.mtime, err = parseUnixTime(property.text()); err != nil {
				p.refused[property.Name] = http.StatusConflict
			}
		}
	case isLive(property.Name):
		p.refused[property.Name] = http.StatusForbidden
	default:
		p.dead, p.changed = slices.DeleteFunc(p.dead, func(e *element) bool { return e.Name == property.Name }), true
		if set {
			p.dead = append(p.dead, property)
		}
	}
}

func (q *request) proppatch() error {
	body, err := q.readXML("propertyupdate")
	if err != nil {
		return err
	} else if body.child("set") == nil && body.child("remove") == nil {
		return httpfile.Refuse(http.StatusBadRequest, "a propertyupdate needs a set or a remove")
	}
	return q.change(func() error {
		r, err := q.find()
		if err == nil {
			err = q.checkConditions(r)
		}
		if err == nil {
			err = q.claim(r, false)
		}
		if err != nil {
			return err
		}
		r.HasXattrs = true // it may have got some before it was locked
		p := patch{refused: map[xml.Name]int{}}
		if p.dead, err = q.dead(r); err != nil {
			return err
		}
		for _, step := range body.children() {
			for _, property := range step.child("prop").children() {
				if len(p.names) > maxProperties {
					return errTooManyProperties
				} else if step.Name == dav("set") || step.Name == dav("remove") {
					p.apply(property, step.Name == dav("set"))
				}
			}
		}
		stats, others := propstats{}, http.StatusFailedDependency
		if len(p.refused) == 0 {
			if others, err = http.StatusOK, q.store(r, p); err != nil {
				return err
			}
		}
		for _, name := range p.names {
			stats[cmp.Or(p.refused[name], others)] += empty(name).String()
		}
		return q.sendElement(http.StatusMultiStatus, "multistatus", stats.response(r))
	}, q.path)
}

func (q *request) store(r resource, p patch) error {
	at, err := targetPath(q.ctx, q.view, r)
	if err == nil && p.changed && len(p.dead) == 0 {
		if err = q.view.RemoveXattr(q.ctx, at, propertiesXattr); errs.KindOf(err) == errs.NoAttr {
			err = nil
		}
	} else if err == nil && p.changed {
		all := empty(dav("prop"))
		for _, e := range p.dead {
			all.content = append(all.content, e)
		}
		err = q.view.SetXattr(q.ctx, at, propertiesXattr, []byte(all.String()))
	}
	if err == nil && !p.mtime.IsZero() {
		err = q.view.SetAttr(q.ctx, at, pathfs.Change{Mtime: p.mtime})
	}
	return err
}
