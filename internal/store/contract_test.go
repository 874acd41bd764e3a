package store

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"p2pfs/internal/errs"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// blob returns the nth blob, which has no zero byte to pass for a hole.
func blob(n, size int) (BlobID, []byte) {
	data := bytes.Repeat(fmt.Appendf(nil, "<%d>", n), size)[:size]
	return sha256.Sum256(fmt.Append(nil, n, size)), data
}

func batch(build func(*Batch)) *Batch {
	var b Batch
	build(&b)
	return &b
}

func putBlob(n, size int) *Batch { return batch(func(b *Batch) { b.PutBlob(blob(n, size)) }) }

func deleteBlob(n, size int) *Batch {
	id, _ := blob(n, size)
	return batch(func(b *Batch) { b.DeleteBlob(id) })
}

func set(key, value string) *Batch {
	return batch(func(b *Batch) { b.Set([]byte(key), []byte(value)) })
}

// hasBlob fails the test on wrong bytes.
func hasBlob(t testing.TB, s Store, n, size int) bool {
	t.Helper()
	id, want := blob(n, size)
	got, err := s.Blob(id)
	if err != nil || got != nil && !bytes.Equal(got, want) {
		t.Errorf("blob %d: wrong bytes, or error %v", n, err)
	}
	return got != nil
}

func keys(t testing.TB, s Store, from, to string) (found []string) {
	t.Helper()
	ok(t, s.Scan([]byte(from), []byte(to), func(key, _ []byte) bool {
		found = append(found, string(key))
		return true
	}))
	return found
}

// Each case gets an empty store, and a way to open it again once it is closed.
var contract = map[string]func(t *testing.T, s Store, reopen func() Store){
	"records": func(t *testing.T, s Store, _ func() Store) {
		ok(t, s.Apply(batch(func(b *Batch) {
			b.Set([]byte("empty"), nil)
			b.Set([]byte("gone"), []byte("x"))
			b.Delete([]byte("gone"))
			b.Delete([]byte("kept"))
			b.Set([]byte("kept"), []byte("value"))
		})))
		must(s.Get([]byte("kept")))[0] = 'X'
		for key, want := range map[string][]byte{"empty": {}, "gone": nil, "kept": []byte("value")} {
			if got := must(s.Get([]byte(key))); !bytes.Equal(got, want) || (got == nil) != (want == nil) {
				t.Errorf("%s is %#v, want %#v", key, got, want)
			}
		}
	},
	"scan": func(t *testing.T, s Store, _ func() Store) {
		var all []string
		for i := range 50 {
			all = append(all, fmt.Sprintf("k%02d", i))
			ok(t, s.Apply(set(fmt.Sprintf("k%02d", 49-i), "v")))
		}
		ok(t, s.Apply(putBlob(1, 10)))
		for bounds, want := range map[[2]string][]string{
			{"", "\xff"}: all, {"k03", "k35"}: all[3:35], {"k03", "k03"}: nil, {"z", "a"}: nil, {"", ""}: nil,
		} {
			if got := keys(t, s, bounds[0], bounds[1]); !slices.Equal(got, want) {
				t.Errorf("scan of %q gave %q", bounds, got)
			}
		}
		ok(t, s.Scan([]byte("k"), []byte("l"), func(key, _ []byte) bool {
			ok(t, Commit(s, batch(func(b *Batch) { b.Delete(bytes.Clone(key)) })))
			return string(key) != "k39"
		}))
		if got := keys(t, s, "k", "l"); !slices.Equal(got, all[40:]) {
			t.Errorf("a scan that deletes and stops left %q", got)
		}
	},
	"blobs change in order": func(t *testing.T, s Store, _ func() Store) {
		for n, steps := range []string{"p", "d", "pp", "pd", "dp", "p|p", "p|d", "p|dp", "p|pd", "p|dpd", "p|d|p"} {
			id, data := blob(n, 5000)
			var b Batch
			for _, step := range steps + "|" {
				switch step {
				case 'p':
					b.PutBlob(id, data)
				case 'd':
					b.DeleteBlob(id)
				default:
					ok(t, s.Apply(&b))
					b = Batch{}
				}
			}
			if has := hasBlob(t, s, n, 5000); has != (steps[len(steps)-1] == 'p') {
				t.Errorf("after %q, present is %v", steps, has)
			}
		}
	},
	"a damaged blob can be replaced": func(t *testing.T, s Store, _ func() Store) {
		id, data := blob(1, 100)
		ok(t, s.Apply(batch(func(b *Batch) { b.PutBlob(id, []byte("damaged")) })))
		ok(t, s.Apply(putBlob(1, 100)))
		if got := must(s.Blob(id)); string(got) != "damaged" {
			t.Error("a blob that was there was written again")
		}
		ok(t, s.Apply(batch(func(b *Batch) { b.DeleteBlob(id); b.PutBlob(id, data) })))
		if !hasBlob(t, s, 1, 100) {
			t.Error("the new blob is missing")
		}
	},
	"a refused batch changes nothing": func(t *testing.T, s Store, _ func() Store) {
		b := set("k", "v")
		b.PutBlob(BlobID{}, nil)
		if err := s.Apply(b); !errors.Is(err, errs.Invalid) || must(s.Get([]byte("k"))) != nil {
			t.Errorf("an empty blob gave %v", err)
		}
	},
	"concurrent use": func(t *testing.T, s Store, _ func() Store) {
		var wg sync.WaitGroup
		for worker := range 8 {
			wg.Go(func() {
				for i := range 30 {
					b := []*Batch{putBlob(i%3, 9000), deleteBlob(i%3, 9000)}[(worker+i)%2]
					b.PutBlob(blob(100+30*worker+i, 3000))
					if err := errors.Join(s.Apply(b), s.Flush(), s.Sync()); err != nil {
						t.Error(err)
					}
					hasBlob(t, s, i%3, 9000)
				}
			})
		}
		wg.Wait()
		for n := range 8 * 30 {
			if !hasBlob(t, s, 100+n, 3000) {
				t.Errorf("blob %d is missing", n)
			}
		}
	},
	"close keeps all, then refuses all": func(t *testing.T, s Store, reopen func() Store) {
		if must(s.Free()) <= 0 {
			t.Error("no free space")
		}
		ok(t, errors.Join(s.Apply(putBlob(1, 10)), s.Apply(set("k", "v")), s.Close()))
		refusesAll(t, s)
		if s = reopen(); string(must(s.Get([]byte("k")))) != "v" || !hasBlob(t, s, 1, 10) {
			t.Error("closing lost a batch")
		}
	},
	"close during use": func(t *testing.T, s Store, _ func() Store) {
		var wg sync.WaitGroup
		started := make(chan bool, 4)
		for worker := range cap(started) {
			wg.Go(func() {
				started <- true
				for n := worker; Commit(s, putBlob(n, 100)) == nil; n += 4 {
					_, _ = s.Get([]byte("k"))
				}
			})
			<-started
		}
		ok(t, s.Close())
		wg.Wait()
	},
}

func refusesAll(t *testing.T, s Store) {
	t.Helper()
	_, getErr := s.Get([]byte("k"))
	_, blobErr := s.Blob(BlobID{})
	_, freeErr := s.Free()
	scanErr := s.Scan(nil, nil, func(_, _ []byte) bool { return true })
	for i, err := range []error{getErr, blobErr, freeErr, scanErr, s.Apply(&Batch{}), s.Flush(), s.Sync(), s.Shrink(t.Context()), s.Close()} {
		if err == nil {
			t.Errorf("method %d works on a store that has ended", i)
		}
	}
}

func TestContract(t *testing.T) {
	for name, test := range contract {
		t.Run("memory/"+name, func(t *testing.T) {
			m := NewMemory()
			test(t, m, func() Store { return m.Kill() })
		})
		t.Run("disk/"+name, func(t *testing.T) {
			dir := t.TempDir()
			test(t, openDir(t, dir), func() Store { return openDir(t, dir) })
		})
	}
}

func openDir(t *testing.T, dir string) Store {
	s, err := Open(dir)
	ok(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}
