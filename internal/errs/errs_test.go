package errs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestKindOf(t *testing.T) {
	for _, c := range []struct {
		err  error
		want Kind
	}{
		{io.EOF, IO},
		{NotExist, NotExist},
		{fmt.Errorf("open: %w", New(NoSpace, "full")), NoSpace},
		{New(Unreachable, "replica said: %w", New(NotExist, "gone")), Unreachable},
		{New(IO, "replica said: %w", NotExist), IO},
		{fmt.Errorf("call: %w", context.Canceled), Interrupted},
		{context.DeadlineExceeded, Unreachable},
		{New(Corrupt, "%w", context.Canceled), Corrupt},
		{errors.New(NotExist.Error()), IO},
	} {
		if got := KindOf(c.err); got != c.want {
			t.Errorf("%q has kind %q, want %q", c.err, got, c.want)
		}
	}
}

func TestNewKeepsTextAndCause(t *testing.T) {
	err := New(Corrupt, "block %d: %w", 7, io.EOF)
	if err.Error() != "block 7: EOF" || !errors.Is(err, io.EOF) || !errors.Is(err, Corrupt) || errors.Is(err, Denied) {
		t.Errorf("got %v", err)
	}
}

func TestEveryKindHasItsOwnName(t *testing.T) {
	seen := map[string]bool{"": true}
	for kind, name := range names {
		if seen[name] {
			t.Errorf("kind %d is called %q", kind, name)
		}
		seen[name] = true
	}
	if got := Kind(255).Error(); got != IO.Error() {
		t.Errorf("a kind from a newer node is called %q", got)
	}
}

func TestNumbersThatTravelStayPut(t *testing.T) {
	if Unreachable != 1 || NotExist != 7 || NewerFormat != 21 {
		t.Error("a kind was inserted or moved: new ones go at the end")
	}
}
