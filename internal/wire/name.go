package wire

import (
	"bytes"
	"fmt"

	"github.com/miekg/dns"
)

// MaxName is the length of the longest name in wire form (RFC 1035 §2.3.4).
const MaxName = 255

// A Name is a well-formed, uncompressed domain name in wire form.
// Its methods ignore ASCII letter case (RFC 4343).
type Name []byte

// Root returns the name ".".
func Root() Name { return Name{0} }

// ParseName reads a name in zone-file form. The final dot is optional.
func ParseName(text string) (Name, error) {
	buf := make([]byte, MaxName+1)
	n, err := dns.PackDomainName(dns.Fqdn(text), buf, 0, nil, false)
	if err != nil || text == "" || n > MaxName {
		return nil, fmt.Errorf("%q is not a domain name", text)
	}
	return Name(buf[:n:n]), nil
}

// MustName is ParseName for names written in the source.
func MustName(text string) Name {
	name, err := ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

// CutName splits b after the uncompressed name at its start.
func CutName(b []byte) (name Name, rest []byte, ok bool) {
	for i := 0; i < len(b) && i < MaxName && b[i] < 64; i += 1 + int(b[i]) {
		if b[i] == 0 {
			return Name(b[: i+1 : i+1]), b[i+1:], true
		}
	}
	return nil, nil, false
}

// String returns the zone-file form, with unprintable bytes escaped.
func (n Name) String() string {
	text, _, err := dns.UnpackDomainName(n, 0)
	if err != nil {
		return ""
	}
	return text
}

// IsRoot reports whether n has no labels.
func (n Name) IsRoot() bool { return len(n) <= 1 }

// Parent returns n without its first label. The root is its own parent.
func (n Name) Parent() Name {
	if n.IsRoot() {
		return n
	}
	return n[1+int(n[0]):]
}

// Label returns the first label of n, which is empty for the root.
func (n Name) Label() []byte { return n[1 : 1+int(n[0])] }

// Labels counts the labels of n; the root has none.
func (n Name) Labels() int {
	count := 0
	for ; !n.IsRoot(); n = n.Parent() {
		count++
	}
	return count
}

// Suffix returns the last count labels of n.
func (n Name) Suffix(count int) Name {
	for extra := n.Labels() - count; extra > 0; extra-- {
		n = n.Parent()
	}
	return n
}

// Equal reports whether n and other are the same name.
func (n Name) Equal(other Name) bool {
	if len(n) != len(other) {
		return false
	}
	if bytes.Equal(n, other) {
		return true
	}
	for i, c := range n {
		if lower(c) != lower(other[i]) {
			return false
		}
	}
	return true
}

// Within reports whether n is zone or lies below it.
func (n Name) Within(zone Name) bool {
	for len(n) > len(zone) && !n.IsRoot() {
		n = n.Parent()
	}
	return n.Equal(zone)
}

// Below reports whether n lies strictly below zone.
func (n Name) Below(zone Name) bool { return len(n) > len(zone) && n.Within(zone) }

// AppendLower appends n in lower case to dst. Length bytes are under 64, so
// they never look like letters.
func (n Name) AppendLower(dst []byte) Name {
	start := len(dst)
	dst = append(dst, n...)
	for i := start; i < len(dst); i++ {
		dst[i] = lower(dst[i])
	}
	return dst
}

// Lower returns a copy of n in lower case.
func (n Name) Lower() Name { return n.AppendLower(make([]byte, 0, len(n))) }

// Compare orders names canonically (RFC 4034 §6.1).
func (n Name) Compare(other Name) int {
	mine, theirs := n.Labels(), other.Labels()
	for depth := 1; depth <= min(mine, theirs); depth++ {
		a, b := n.Suffix(depth).Label(), other.Suffix(depth).Label()
		for i := range min(len(a), len(b)) {
			if order := int(lower(a[i])) - int(lower(b[i])); order != 0 {
				return order
			}
		}
		if len(a) != len(b) {
			return len(a) - len(b)
		}
	}
	return mine - theirs
}

func lower(c byte) byte {
	if c-'A' < 26 {
		return c + 'a' - 'A'
	}
	return c
}
