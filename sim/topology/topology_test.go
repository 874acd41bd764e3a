package topology

import (
	"testing"
	"time"
)

func TestSphereIsEvenlyPeopled(t *testing.T) {
	const machines, farthest = 200, 100 * time.Millisecond
	s := Sphere{Seed: 1, Farthest: Link{Delay: farthest}}
	var sum time.Duration
	for a := range machines {
		for b := range machines {
			d := s.Link(a, b).Delay
			if d != s.Link(b, a).Delay || d > farthest || (d == 0) != (a == b) {
				t.Fatalf("from %d to %d takes %v", a, b, d)
			}
			sum += d
		}
	}
	// The mean chord of a sphere is two thirds of its diameter.
	if mean := sum / (machines * (machines - 1)); (mean - farthest*2/3).Abs() > time.Millisecond {
		t.Errorf("the mean delay is %v", mean)
	}
}

func TestClustersShareOneLinkEachWay(t *testing.T) {
	c := Clusters{Count: 3, Between: Link{Delay: time.Second}}
	if c.Link(1, 4) != LAN || c.Link(1, 2).Delay != time.Second {
		t.Errorf("inside is %v, and between is %v", c.Link(1, 4), c.Link(1, 2))
	}
	if trunk := c.Link(1, 2).Trunk; trunk != c.Link(4, 5).Trunk || trunk == c.Link(2, 1).Trunk || trunk == c.Link(1, 0).Trunk {
		t.Error("the trunks aren't one for each pair of LANs and direction")
	}
}
