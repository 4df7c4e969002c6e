// Package cookie makes and checks server cookies (RFC 7873, RFC 9018).
package cookie

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"net/netip"

	"github.com/dchest/siphash"
)

// Size is that of a client cookie followed by our server cookie.
const Size = 24

const (
	clientSize = 8
	hashAt     = 16
	version    = 1

	// A cookie is good from an hour back to five minutes ahead (RFC 9018 §4.3).
	maxAge, maxAhead = 3600, 300
)

// A Secret keys the cookies of one server.
type Secret [16]byte

// NewSecret returns a random secret.
func NewSecret() (s Secret) {
	rand.Read(s[:])
	return s
}

// WellFormed reports whether option data has a legal length (RFC 7873 §5.2.2).
func WellFormed(data []byte) bool {
	return len(data) == clientSize || len(data) >= 16 && len(data) <= 40
}

// HasServerPart reports whether well-formed data holds a server cookie.
func HasServerPart(data []byte) bool { return len(data) > clientSize }

// Answer returns the option data for the reply to well-formed data from client,
// and whether data proves that address. now is in seconds since 1970.
func (s *Secret) Answer(data []byte, client netip.Addr, now uint32) (reply [Size]byte, proven bool) {
	if len(data) == Size && data[clientSize] == version {
		age := int32(now - binary.BigEndian.Uint32(data[12:]))
		want := s.sign([Size]byte(data), client)
		proven = age <= maxAge && age >= -maxAhead && subtle.ConstantTimeCompare(data, want[:]) == 1
	}
	copy(reply[:], data[:clientSize])
	reply[clientSize] = version
	binary.BigEndian.PutUint32(reply[12:], now)
	return s.sign(reply, client), proven
}

// sign fills in the hash of RFC 9018 §4.4.
func (s *Secret) sign(cookie [Size]byte, client netip.Addr) [Size]byte {
	var input [hashAt + 16]byte
	copy(input[:], cookie[:hashAt])
	ip := client.As16()
	n := len(ip)
	if client.Is4() {
		n = 4
	}
	copy(input[hashAt:], ip[len(ip)-n:])
	hash := siphash.Hash(binary.LittleEndian.Uint64(s[:]), binary.LittleEndian.Uint64(s[8:]), input[:hashAt+n])
	binary.LittleEndian.PutUint64(cookie[hashAt:], hash)
	return cookie
}
