package cookie

import (
	"encoding/hex"
	"net/netip"
	"testing"
)

func unhex(text string) []byte {
	b, _ := hex.DecodeString(text)
	return b
}

// The figures are those of RFC 9018 Appendix A.1.
func TestKnownCookie(t *testing.T) {
	secret := Secret(unhex("e5e973e5a6b2a43f48e7dc849e37bfcf"))
	got, proven := secret.Answer(unhex("2464c4abcf10c957"), netip.MustParseAddr("198.51.100.100"), 1559731985)
	if want := "2464c4abcf10c957010000005cf79f111f8130c3eee29480"; hex.EncodeToString(got[:]) != want || proven {
		t.Errorf("got %x, %v, want %s", got, proven, want)
	}
}

func TestCookieProvesOneAddressForAnHour(t *testing.T) {
	const now = 1<<32 - 10 // just before the timestamp wraps
	secret, client := NewSecret(), netip.MustParseAddr("2001:db8::1")
	cookie, _ := secret.Answer([]byte("12345678"), client, now)
	for later, want := range map[int64]bool{0: true, 3600: true, 3601: false, -300: true, -301: false} {
		if _, got := secret.Answer(cookie[:], client, uint32(now+later)); got != want {
			t.Errorf("after %d s: proven is %v", later, got)
		}
	}
	if _, proven := secret.Answer(cookie[:], client.Next(), now); proven {
		t.Error("it proves another address")
	}
}
