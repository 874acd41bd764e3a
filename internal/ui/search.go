package ui

import (
	"context"
	"errors"

	"p2pfs/internal/search"
)

func (s *Server) search(ctx context.Context, r request) (rows[item], error) {
	index, err := s.node.Index()
	if err != nil {
		return rows[item]{}, err
	}
	found, err := index.Search(ctx, search.Request{Query: r.Query, Limit: pageSize, After: []byte(r.After)}, nil, nil)
	out := paged(found.Matches, 0, pageSize, func(m search.Match) item {
		return item{Path: escaped(m.VolumePath), Type: m.Type, Size: m.Size, Time: m.Modified.UnixMilli(), Writer: m.Writer, Tags: m.Tags}
	})
	out.More, out.Warnings = found.More, found.Warnings
	return out, err
}

// failure is the reply to a request that failed.
type failure struct {
	Error string `json:"error"`
	// Query is a wrong query in three parts, with the mistake in the middle.
	Query []string `json:"query,omitempty"`
}

func failureOf(err error, r request) failure {
	if m, ok := errors.AsType[*search.Mistake](err); ok {
		return failure{m.Problem, []string{r.Query[:m.From], r.Query[m.From:m.To], r.Query[m.To:]}}
	}
	return failure{Error: err.Error()}
}
