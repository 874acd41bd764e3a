package httpfile

import (
	"archive/zip"
	"context"
	"io"
	"io/fs"
	"net/http"
	"path"
	"strings"

	"github.com/klauspost/compress/flate"
	"golang.org/x/sync/semaphore"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// A zip ends with an index, which is in memory until then. These are bytes.
const (
	zipMemory = 128 << 20 // for all zips together
	zipCost   = 4 << 20   // of one zip, with room for names that are added meanwhile
	entryCost = 300       // of one name, besides its length
)

var (
	zipBudget = semaphore.NewWeighted(zipMemory)

	errTooManyNames = Refuse(http.StatusInsufficientStorage, "the folder has too many files for one zip")
	errTooManyZips  = errs.New(errs.Busy, "too many zips are being sent: try again later")
	errFolderMoved  = errs.New(errs.Busy, "the folder has changed while it was read: try again")
)

// Zip answers a GET or HEAD with all of a view, as the folder name in the attachment name.zip. A symlink to a file within
// the view is stored as that file, and other symlinks and special files are left out. It treats errors as Stream does.
func Zip(w http.ResponseWriter, r *http.Request, view *pathfs.FS, name string) error {
	// A first pass finds the names that can't be reached or read, while the status can still say so.
	ctx := r.Context()
	cost, err := eachName(ctx, view, zipMemory-zipCost, func(string, pathfs.Info) error { return nil })
	if err != nil {
		return err
	}
	if cost += zipCost; !zipBudget.TryAcquire(cost) {
		return errTooManyZips
	}
	defer zipBudget.Release(cost)
	Attach(w.Header(), name+".zip")
	if w.Header().Set("Content-Type", "application/zip"); r.Method == http.MethodHead {
		return nil
	}
	return Stream(w, r, http.StatusOK, func(out io.Writer) error {
		a := archive{zip.NewWriter(out), view, name}
		deflater, _ := flate.NewWriter(nil, flate.BestSpeed) // only a wrong level fails
		a.RegisterCompressor(zip.Deflate, func(to io.Writer) (io.WriteCloser, error) {
			deflater.Reset(to)
			return deflater, nil
		})
		if _, err := eachName(ctx, view, cost, func(at string, info pathfs.Info) error { return a.add(ctx, at, info) }); err != nil {
			return err // without its index, nothing takes it for a whole zip
		}
		return a.Close()
	})
}

// eachName visits a view's top and all below it, and returns what their index would cost.
func eachName(ctx context.Context, view *pathfs.FS, limit int64, visit func(string, pathfs.Info) error) (cost int64, err error) {
	top, err := view.Stat(ctx, ".")
	if err == nil {
		err = visit(".", top)
	}
	if err == nil {
		err = view.Below(ctx, ".", func(at string, info pathfs.Info) error {
			if cost += entryCost + int64(len(at)); cost > limit {
				return errTooManyNames
			}
			return visit(at, info)
		})
	}
	if err != nil && StatusOf(err) == http.StatusNotFound {
		err = errFolderMoved
	}
	return cost, err
}

type archive struct {
	*zip.Writer
	view *pathfs.FS
	top  string
}

func (a archive) add(ctx context.Context, at string, info pathfs.Info) (err error) {
	if info.Mode.IsDir() {
		_, err = a.CreateHeader(a.header(at, "/", info))
		return err
	} else if info.Mode.Type() == fs.ModeSymlink {
		info, err = a.view.Stat(ctx, at)
	}
	if err == nil && info.Mode.IsRegular() {
		var file *pathfs.File
		if file, err = a.view.OpenVersion(ctx, at); err == nil {
			defer file.Close()
			return a.addFile(ctx, at, file)
		}
	}
	if LeadsNowhere(err) { // or it has been deleted since the listing
		return nil
	}
	return err
}

func (a archive) addFile(ctx context.Context, at string, file *pathfs.File) error {
	to, err := a.CreateHeader(a.header(at, "", file.Opened))
	if err == nil {
		_, err = copyLarge(to, file.Reader(ctx))
	}
	return unreadable(err)
}

func (a archive) header(at, suffix string, info pathfs.Info) *zip.FileHeader {
	// On Windows a backslash would part folders, and could lead out of the one that is unpacked.
	h := &zip.FileHeader{Name: strings.ReplaceAll(path.Join(a.top, at), `\`, "_") + suffix, Method: zip.Deflate, Modified: info.Mtime}
	h.SetMode(info.Mode & (fs.ModeDir | fs.ModePerm))
	return h
}
