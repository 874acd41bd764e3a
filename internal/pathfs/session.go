package pathfs

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

var errTooMany = errs.New(errs.Busy, "%d files are open already: close some", MaxHandles)

// session is the backend in the node's process: the table of what one user of the package has open.
type session struct {
	mu      sync.Mutex
	handles map[uint64]*handle
	last    uint64
}

type handle struct {
	object
	parent uint64 // it is closed with that one
	life   context.Context
	end    context.CancelFunc
	calls  sync.WaitGroup
}

func newHandle(o object, parent uint64) *handle {
	h := &handle{object: o, parent: parent}
	h.life, h.end = context.WithCancel(context.Background())
	return h
}

func newSession(volume func() (*vfs.Volume, error)) *session {
	return &session{handles: map[uint64]*handle{0: newHandle(wholeVolume(volume), 0)}}
}

// use returns a handle, which stays open until its calls are Done.
func (s *session) use(id uint64) (*handle, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.handles[id]
	if h == nil {
		return nil, errClosed
	}
	h.calls.Add(1)
	return h, nil
}

// find returns the handles that match, oldest first.
func (s *session) find(match func(*handle) bool) []uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.handles)), func(id uint64) bool { return !match(s.handles[id]) })
}

func (s *session) full() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.handles) > MaxHandles
}

func (s *session) call(ctx context.Context, r *request) (reply, error) {
	switch r.Op {
	case opClose:
		return reply{}, s.closeHandle(r.Handle)
	case opView, opOpen, opOpenVersion, opReadFile, opNewDraft:
		if s.full() {
			return reply{}, errTooMany
		}
	}
	h, err := s.use(r.Handle)
	if err != nil {
		return reply{}, err
	}
	defer h.calls.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()

	out, err := s.serve(ctx, h, r)
	if err != nil {
		if h.life.Err() != nil && errs.KindOf(err) == errs.Interrupted {
			err = errClosed
		}
		return reply{}, err
	}
	if out.opened != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.last++
		out.Handle, s.handles[s.last] = s.last, newHandle(out.opened, r.Handle)
	}
	return out, nil
}

// serve does the part of a request that concerns other handles.
func (s *session) serve(ctx context.Context, h *handle, r *request) (reply, error) {
	switch v, isView := h.object.(openView); {
	case isView && r.Op == opPut:
		drafts := make([]*vfs.Draft, len(r.Files))
		for i, w := range r.Files {
			if w.Draft == 0 {
				continue
			}
			its, err := s.use(w.Draft)
			if err != nil {
				return reply{}, err
			}
			defer its.calls.Done()
			d, isDraft := its.object.(openDraft)
			if drafts[i] = d.draft; !isDraft {
				return reply{}, errs.Invalid
			}
		}
		return reply{Results: v.put(ctx, r.Files, drafts)}, nil
	case isView && r.Op == opSync:
		for _, id := range s.find(func(o *handle) bool { _, isFile := o.object.(*openFile); return isFile && o.parent == r.Handle }) {
			if _, err := s.call(ctx, &request{Op: opFlush, Handle: id}); err != nil && !errors.Is(err, errClosed) {
				return reply{}, err
			}
		}
	}
	return h.serve(ctx, r)
}

// closeHandle interrupts a handle's calls, and closes it with all that was opened through it.
func (s *session) closeHandle(id uint64) (err error) {
	s.mu.Lock()
	h := s.handles[id]
	delete(s.handles, id)
	s.mu.Unlock()
	if h == nil {
		return errClosed
	}
	h.end()
	h.calls.Wait()
	if _, isView := h.object.(openView); isView || id == 0 {
		for _, child := range s.find(func(o *handle) bool { return o.parent == id }) {
			if failed := s.closeHandle(child); !errors.Is(failed, errClosed) {
				err = cmp.Or(err, failed)
			}
		}
	}
	closed := h.close()
	return cmp.Or(err, closed)
}

// close has nobody to tell of an error. vfs logs a file that it can't commit, and tries again.
func (s *session) close() { _ = s.closeHandle(0) }
