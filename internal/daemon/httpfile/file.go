package httpfile

import (
	"io"
	"mime"
	"net/http"
	"path"
	"strings"
	"unicode"

	"p2pfs/internal/bufpool"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// spelling has the invisible characters of ordinary names: joiners, direction marks, and the tags in a region's flag.
var spelling = &unicode.RangeTable{
	R16: []unicode.Range16{{Lo: 0x200c, Hi: 0x200f, Stride: 1}},
	R32: []unicode.Range32{{Lo: 0xe0020, Hi: 0xe007f, Stride: 1}},
}

// saveAs replaces in a name what could disguise its ending. It drops what is only spelling, as Chromium would make that _ too.
func saveAs(name string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(spelling, r):
			return -1
		case unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp), r == unicode.ReplacementChar, r == '\\':
			return '_'
		}
		return r
	}, name)
}

// Attach sets the headers that have a browser save a reply under a name, and never run it.
func Attach(header http.Header, name string) {
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": saveAs(name)}))
	header.Set("Content-Security-Policy", "default-src 'none'; sandbox allow-downloads")
	header.Set("X-Content-Type-Options", "nosniff")
}

// isPassive reports whether a media type can hold no script or style for a browser.
func isPassive(mediaType string) bool {
	kind, subtype, _ := strings.Cut(mediaType, "/")
	return (kind == "image" || kind == "audio" || kind == "video") && !strings.Contains(subtype, "xml") ||
		mediaType == "application/pdf" || strings.HasPrefix(mediaType, "text/plain")
}

// ETag returns a file's strong entity tag, with its quotes.
func ETag(info pathfs.Info) string { return `"` + info.Revision + `"` }

// Send answers a GET or HEAD with a file from OpenVersion, as an attachment, with ranges and preconditions.
// It returns an error only if nothing has been sent, and after a later one cuts the connection.
func Send(w http.ResponseWriter, r *http.Request, file *pathfs.File) error {
	info := file.Opened
	Attach(w.Header(), info.Name)
	if mediaType := mime.TypeByExtension(path.Ext(info.Name)); isPassive(mediaType) {
		w.Header().Set("Content-Type", mediaType)
	}
	w.Header().Set("ETag", ETag(info))
	out := &contentReply{reply: reply{ResponseWriter: w, ctx: r.Context(), status: http.StatusOK}}
	http.ServeContent(out, r, "", info.Mtime, file.Reader(r.Context()))
	return out.finish(unreadable(out.failed))
}

// unreadable makes any failure to read an open file the server's own, so that the file never looks absent.
func unreadable(err error) error {
	if err != nil && StatusOf(err) < http.StatusInternalServerError {
		return errs.New(errs.IO, "%v", err) // its kind must not show
	}
	return err
}

// contentReply keeps the error that http.ServeContent drops.
type contentReply struct {
	reply
	failed error
}

func (r *contentReply) ReadFrom(from io.Reader) (n int64, _ error) {
	n, r.failed = copyLarge(&r.reply, from)
	return n, r.failed
}

var buffers bufpool.Pool

// copyLarge is io.Copy with reads of the size that is cheapest for pathfs.
func copyLarge(to io.Writer, from io.Reader) (int64, error) {
	buffer := buffers.Get(pathfs.MaxIO)[:pathfs.MaxIO]
	defer buffers.Put(buffer)
	return io.CopyBuffer(to, from, buffer)
}
