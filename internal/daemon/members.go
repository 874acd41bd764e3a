package daemon

import (
	"context"

	"p2pfs/internal/control"
	"p2pfs/internal/member"
)

func (d *daemon) memberRoutes() {
	serve(d, control.Leave, d.leave)
	serve(d, control.Set, d.set)
	serve(d, control.Remove, func(ctx context.Context, r control.RemoveRequest, _ func(string)) (string, error) {
		return d.node.Remove(ctx, r.Member, r.Force)
	})
}

func (d *daemon) leave(ctx context.Context, _ struct{}, progress func(string)) (string, error) {
	warning, err := d.node.Leave(ctx, progress, d.unmountAll)
	if err == nil {
		d.log.Info("left the volume")
	}
	return warning, err
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

func (d *daemon) set(ctx context.Context, r control.SetRequest, _ func(string)) (out control.Settings, err error) {
	if r != (control.SetRequest{}) {
		err = d.node.Set(ctx, func(s *member.Settings) {
			assign(&s.Replicas, r.Replicas)
			assign(&s.Retention, r.Retention)
			assign(&s.Strict, r.Strict)
			assign(&s.Owners, r.Owners)
		})
	}
	s := d.node.Settings()
	out = control.Settings{Replicas: s.Replicas, RetentionSeconds: s.Retention.Seconds(), Strict: s.Strict, Owners: s.Owners, Placement: "table"}
	if s.Routed {
		out.Placement = "routed"
	}
	for _, m := range d.roster.Members() {
		if m.StoreSize > 0 {
			out.StoringMembers++
		}
	}
	return out, err
}
