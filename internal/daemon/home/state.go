package home

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// Flags are the flags that a home remembers. A zero field is one that wasn't
// given; an empty list that isn't nil asks for the default again. A JSON name is the flag's own.
type Flags struct {
	Name        string        `json:"name,omitzero"`
	Listen      []string      `json:"listen,omitzero"`
	Announce    []string      `json:"announce,omitzero"`
	StoreSize   *int64        `json:"store_size,omitzero"`
	CacheSize   *int64        `json:"cache_size,omitzero"`
	RepairAfter time.Duration `json:"repair_after_ns,omitzero"`
	Consistency string        `json:"consistency,omitzero"`
	Leases      *bool         `json:"leases,omitzero"`
	MDNS        *bool         `json:"mdns,omitzero"`
	UPnP        *bool         `json:"upnp,omitzero"`
	Metrics     string        `json:"metrics,omitzero"`
	ShareCache  *bool         `json:"share_cache,omitzero"`
	ShareLimit  *int64        `json:"share_limit,omitzero"` // bytes a second
}

// Over returns f, with old's value for each flag that f lacks.
func (f Flags) Over(old Flags) Flags {
	for field, value := range reflect.ValueOf(&f).Elem().Fields() {
		if value.IsZero() {
			value.Set(reflect.ValueOf(old).FieldByIndex(field.Index))
		}
	}
	return f
}

// Difference returns the name, as it is typed, of the first flag that differs in other, or "". The order of addresses doesn't count.
func (f Flags) Difference(other Flags) string {
	for _, list := range []*[]string{&f.Listen, &f.Announce, &other.Listen, &other.Announce} {
		*list = slices.Sorted(slices.Values(*list))
	}
	for field, value := range reflect.ValueOf(f).Fields() {
		if !reflect.DeepEqual(value.Interface(), reflect.ValueOf(other).FieldByIndex(field.Index).Interface()) {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			return strings.ReplaceAll(strings.TrimSuffix(name, "_ns"), "_", "-")
		}
	}
	return ""
}

// Memory is what one start leaves for the next.
type Memory struct {
	Flags     Flags  `json:"flags,omitzero"`
	Port      int    `json:"port,omitzero"` // stands for port 0 in Flags.Listen, and in the default addresses
	LastMount string `json:"last_mount,omitzero"`
}

type state struct {
	Volume string `json:"volume,omitzero"` // writing it is what gives the home its volume
	Draft  *draft `json:"draft,omitzero"`
	Memory
}

// draft names the recovery key of a volume that isn't the home's yet, or any longer.
type draft struct {
	Volume       string `json:"volume"`
	RecoveryFile string `json:"recovery_file"`
}

// Home is a home that this process has locked. It is not safe for concurrent use.
type Home struct {
	Dir
	lock   *os.File
	state  state
	volume member.ID
}

func parseState(text []byte) (s state, volume member.ID, err error) {
	if err := json.Unmarshal(text, &s); err != nil {
		return s, volume, errs.New(errs.Corrupt, "%s: %w", stateFile, err)
	}
	if s.Volume == "" {
		return s, volume, nil
	}
	p, _ := peer.Decode(s.Volume)
	volume, ok := member.FromPeer(p)
	if !ok {
		return s, volume, errs.New(errs.Corrupt, "%s names no valid volume", stateFile)
	}
	return s, volume, nil
}

func (h *Home) load() error {
	text, err := os.ReadFile(h.path(stateFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err == nil {
		h.state, h.volume, err = parseState(text)
	}
	if err != nil {
		return h.Damaged(err)
	}
	return nil
}

// Existing returns what a home remembers, and refuses one that has no volume. It changes nothing.
func (d Dir) Existing() (Memory, error) {
	h := &Home{Dir: d}
	if err := d.Check(); err != nil {
		return Memory{}, err
	}
	if err := h.load(); err != nil {
		return Memory{}, err
	}
	if _, has := h.Volume(); !has {
		return Memory{}, d.NoVolume()
	}
	return h.Memory(), nil
}

// CheckHasVolume refuses a home that has no volume, for a command that makes none. It changes nothing.
func (d Dir) CheckHasVolume() error {
	_, err := d.Existing()
	if errs.KindOf(err) == errs.NotExist {
		return errs.New(errs.NotExist, "the home %s has no volume: make one with `p2pfs init`, join one with `p2pfs serve --join TICKET`, "+
			"or name the right home with --home", d)
	}
	return err
}

func (h *Home) save(s state) error {
	text, err := json.MarshalIndent(s, "", "  ")
	if err == nil {
		err = replace(h.path(stateFile), append(text, '\n'))
	}
	if err != nil {
		return h.unusable(err)
	}
	return h.load()
}

// Volume returns the home's volume, if it has one.
func (h *Home) Volume() (member.ID, bool) { return h.volume, h.state.Volume != "" }

// Memory returns what is remembered.
func (h *Home) Memory() Memory { return h.state.Memory }

// Remember replaces what is remembered.
func (h *Home) Remember(m Memory) error {
	if reflect.DeepEqual(m, h.state.Memory) {
		return nil // so a node starts on a full disk
	}
	s := h.state
	s.Memory = m
	return h.save(s)
}
