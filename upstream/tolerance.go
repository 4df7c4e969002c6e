package upstream

import (
	"time"

	"github.com/miekg/dns"
)

// toleranceMemory is how long a server is spared what it rejected. It is short,
// as RFC 6891 §6.2.2 asks, because the server may be upgraded or replaced.
const toleranceMemory = 5 * time.Minute

// A form is how much EDNS a query carries on the wire.
type form uint8

const (
	extended   form = iota // with our cookie or padding
	asGiven                // with the caller's OPT record
	withoutOPT             // for a server that predates EDNS
)

// tolerance is what a server has shown of the forms that it accepts.
type tolerance struct {
	form    form
	until   time.Time
	padding bool // it has accepted a padded query
}

// rejects reports whether rcode is one that old servers give to EDNS.
func rejects(rcode int) bool {
	return rcode == dns.RcodeFormatError || rcode == dns.RcodeNotImplemented
}

func (t *tolerance) current() form {
	if t.form != extended && !time.Now().Before(t.until) {
		t.form = extended
	}
	return t.form
}

// formFor returns the form in which c is first sent. The caller's own options
// are never dropped: it wants to know what the server makes of them.
func (t *tolerance) formFor(c *call) form {
	switch {
	case c.optAt == 0:
		return asGiven
	case c.hasOptions():
		return min(t.current(), asGiven)
	}
	return t.current()
}

// simplify reports whether a reply with rcode calls for asking again in a
// simpler form, and gives c that form. added says that the query carried our
// cookie or padding, and harmless that the server is known to accept it.
func (c *call) simplify(rcode int, added, harmless bool) bool {
	if c.optAt == 0 || c.u.quic { // DoQ is always padded (RFC 9250 §5.4)
		return false
	}
	if !rejects(rcode) {
		if c.simplified {
			c.u.remember(c.form)
		}
		return false
	}
	switch {
	case added && harmless && rcode == dns.RcodeNotImplemented: // it means the question, such as ANY
		return false
	case added && (!harmless || !c.hasOptions()):
		c.form = asGiven
	case c.form != withoutOPT && !c.hasOptions():
		c.form = withoutOPT
	default:
		return false
	}
	c.simplified = true
	return true
}

// remember notes a form that cured a rejection.
func (u *Upstream) remember(f form) {
	if f <= u.tolerance.current() {
		return
	}
	u.tolerance = tolerance{form: f, until: time.Now().Add(toleranceMemory)}
	what := "EDNS options"
	if f == withoutOPT {
		what = "EDNS"
	}
	u.afterUnlock(func() { u.log.Debug("the server rejects "+what+"; asking without", "for", toleranceMemory) })
}
