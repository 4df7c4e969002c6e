package upstream

import (
	"bytes"
	"crypto/rand"
	"net/netip"
	"time"
)

// Sizes of the COOKIE option's data (RFC 7873 §4).
const (
	clientCookieSize = 8
	minCookieSize    = 16 // with a server cookie
	maxCookieSize    = 40
)

const (
	// cookiePause is how long a server without cookies gets none (RFC 9018 §3).
	cookiePause = 5 * time.Minute

	// cookieDoubt is how long replies must come only without the cookie before we
	// accept that the server has stopped sending it. A forger cannot bring that
	// about while the server's own replies arrive.
	cookieDoubt = time.Second
)

// cookies is the client's side of RFC 7873 between one local address and one
// server address. Another pair gets another client cookie (RFC 9018 §3).
type cookies struct {
	local, server netip.Addr

	option       []byte // the client cookie, then the server cookie if there is one
	pausedUntil  time.Time
	missingSince time.Time
}

// A cookieVerdict is what a reply's COOKIE option says about its origin.
type cookieVerdict uint8

const (
	cookieGood       cookieVerdict = iota
	cookieWrong                    // not from the server
	cookieMissing                  // the server is known to send one
	cookieUnexpected               // there is none, and none is due
)

// known reports whether the server has given us a cookie. k may be nil.
func (k *cookies) known() bool { return k != nil && len(k.option) > clientCookieSize }

// next returns the option's data for a query, or nil during a pause.
func (k *cookies) next() []byte {
	if !k.pausedUntil.IsZero() {
		if time.Now().Before(k.pausedUntil) {
			return nil
		}
		k.option, k.pausedUntil = nil, time.Time{}
	}
	if k.option == nil {
		k.option = make([]byte, clientCookieSize, maxCookieSize)
		rand.Read(k.option)
	}
	return k.option
}

// pause stops cookies toward a server that shows no support for them.
func (k *cookies) pause() {
	if !k.known() && k.pausedUntil.IsZero() {
		k.pausedUntil = time.Now().Add(cookiePause)
	}
}

// check judges the option in a reply to a query that had our cookie, and learns
// the server cookie (RFC 7873 §5.3).
func (k *cookies) check(option []byte, present bool) cookieVerdict {
	client := k.option[:clientCookieSize]
	// The client cookie alone comes from a server that echoes unknown options.
	if present && !bytes.Equal(option, client) {
		if len(option) < minCookieSize || len(option) > maxCookieSize || !bytes.HasPrefix(option, client) {
			return cookieWrong
		}
		k.option, k.pausedUntil, k.missingSince = append(k.option[:0], option...), time.Time{}, time.Time{}
		return cookieGood
	}
	if !k.known() {
		return cookieUnexpected
	}
	if k.missingSince.IsZero() {
		k.missingSince = time.Now()
	}
	if time.Since(k.missingSince) < cookieDoubt {
		return cookieMissing
	}
	k.option, k.missingSince = client, time.Time{}
	return cookieUnexpected
}
