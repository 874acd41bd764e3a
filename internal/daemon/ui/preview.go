package ui

import (
	"bytes"
	"context"
	"net/http"
	"path"
	"slices"
	"unicode/utf8"

	"p2pfs/internal/vfs"
)

// Limits on a preview, in bytes.
const (
	previewText  = 64 << 10
	previewImage = 32 << 20
)

// preview has a file's start if that is text, or the address of an image, or neither.
type preview struct {
	Text  *escaped `json:"text,omitempty"`
	Image string   `json:"image,omitempty"`
	// TooLarge is set if the text goes on, or if an image is left out.
	TooLarge bool `json:"too_large"`
}

// preview goes by the content, never by the name. SVG and HTML are text.
func (d *downloads) preview(ctx context.Context, v *vfs.Volume, r request) (preview, error) {
	version, err := r.version(ctx, v, r.Path)
	if err != nil {
		return preview{}, err
	}
	var buffer bytes.Buffer
	if err := version.Copy(ctx, &buffer, previewText+1); err != nil {
		return preview{}, err
	}
	start := buffer.Bytes()
	if bytes.IndexByte(start, 0) < 0 {
		end := min(len(start), previewText)
		for end < len(start) && end > previewText-utf8.UTFMax && !utf8.RuneStart(start[end]) {
			end--
		}
		return preview{Text: new(escaped(start[:end])), TooLarge: end < len(start)}, nil
	}
	mediaType := imageType(start)
	if mediaType == "" || version.Size() > previewImage {
		return preview{TooLarge: mediaType != ""}, nil
	}
	return preview{Image: d.add(path.Base(string(r.Path)), mediaType, version)}, nil
}

// imageType returns the media type of an image that can hold no script, or nothing.
func imageType(start []byte) string {
	if len(start) >= 12 && string(start[4:12]) == "ftypavif" {
		return "image/avif"
	}
	if found := http.DetectContentType(start); slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp", "image/bmp"}, found) {
		return found
	}
	return ""
}
