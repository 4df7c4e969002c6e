package wire

import (
	"bytes"
	"encoding/base32"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/miekg/dns"
)

func sample(t testing.TB) *dns.Msg {
	m := new(dns.Msg).SetQuestion("www.Example.com.", dns.TypeA)
	for _, text := range []string{
		"www.Example.com. 300 CNAME Web.example.com.", "Web.example.com. 60 A 192.0.2.1", "example.com. 60 MX 10 mail.example.com.",
		"example.com. 60 SOA ns.example.com. admin.example.com. 1 2 3 4 5", "_x._tcp.example.com. 60 SRV 1 2 3 web.example.com.",
		`example.com. 60 NAPTR 1 2 "a" "b" "c" next.example.com.`, "example.com. 60 HTTPS 1 . alpn=h2", `example.com. 60 TYPE4242 \# 2 c00c`,
	} {
		m.Answer = append(m.Answer, rr(t, text))
	}
	m.Compress, m.Response, m.Rcode = true, true, dns.RcodeBadCookie
	return m.SetEdns0(1232, true)
}

func rr(t testing.TB, text string) dns.RR {
	t.Helper()
	r, err := dns.NewRR(text)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func record(t testing.TB, text string) Record {
	t.Helper()
	r, err := FromRR(rr(t, text))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func packed(t testing.TB, m *dns.Msg) []byte {
	t.Helper()
	b, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestRoundTripAgreesWithMiekg(t *testing.T) {
	want := sample(t)
	var m Message
	if err := m.Unpack(packed(t, want)); err != nil {
		t.Fatal(err)
	}
	ours := m.Clone().Append([]byte("prefix"))[6:]
	var got dns.Msg
	if err := got.Unpack(ours); err != nil || got.String() != want.String() {
		t.Errorf("got %v (%v), want %v", &got, err, want)
	}
	if theirs := len(packed(t, want)); len(ours) > theirs {
		t.Errorf("packed into %d bytes where miekg/dns needs %d", len(ours), theirs)
	}
}

func TestUnpackAllocatesNothingOnceWarm(t *testing.T) {
	var m Message
	b, buf := packed(t, sample(t)), make([]byte, 0, UDPSize)
	if n := testing.AllocsPerRun(10, func() { _, _ = m.Unpack(b), m.Append(buf) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestMalformedMessages(t *testing.T) {
	header := func(counts ...byte) string {
		return string([]byte{0, 0, 0, 0, 0, counts[0], 0, counts[1], 0, 0, 0, counts[2]})
	}
	const typeClass, opt = "\x00\x01\x00\x01", "\x00\x00\x29\x04\xd0\x00\x00\x00\x00"
	label := "\x3f" + strings.Repeat("a", 63)
	bomb := []byte(header(1, 0, 0) + label + label + label + "\x00" + typeClass + strings.Repeat("\xc0\x0c\x00\x0e\x00\x01\x00\x00\x00\x00\x00\x04\xc0\x0c\xc0\x0c", 4000))
	bomb[6], bomb[7] = 4000>>8, 4000&0xFF
	for name, c := range map[string]struct {
		msg  string
		want error
	}{
		"short header":    {"\x00\x00", ErrShort},
		"missing record":  {header(0, 1, 0), ErrShort},
		"pointer loop":    {header(1, 0, 0) + "\x01a\xc0\x0c" + typeClass, ErrName},
		"forward pointer": {header(1, 0, 0) + "\xc0\x0e\x00" + typeClass, ErrName},
		"long name":       {header(1, 0, 0) + strings.Repeat(label, 4) + "\x00" + typeClass, ErrName},
		"two questions":   {header(2, 0, 0) + "\x00" + typeClass + "\x00" + typeClass, ErrQuestions},
		"two OPTs":        {header(0, 0, 2) + opt + "\x00\x00" + opt + "\x00\x00", ErrOPT},
		"OPT as answer":   {header(0, 1, 0) + opt + "\x00\x00", ErrOPT},
		"OPT with a name": {header(0, 0, 1) + "\x01a" + opt + "\x00\x00", ErrOPT},
		"option overrun":  {header(0, 0, 1) + opt + "\x00\x04\x00\x14\x00\x02", ErrOPT},
		"name past data":  {header(0, 1, 0) + "\x00\x00\x05\x00\x01\x00\x00\x00\x00\x00\x02\x01a\x00", ErrShort},
		"expansion":       {string(bomb), ErrExpansion},
	} {
		if err := new(Message).Unpack([]byte(c.msg)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

// FuzzMessage holds the codec to itself, and to miekg/dns where that reads the message too.
func FuzzMessage(f *testing.F) {
	f.Add(packed(f, sample(f)))
	f.Add(packed(f, new(dns.Msg).SetQuestion(".", dns.TypeNS)))
	f.Fuzz(func(t *testing.T, b []byte) {
		var m, again Message
		if m.Unpack(b) != nil {
			return
		}
		all := slices.Concat(m.Answer, m.Authority, m.Additional)
		if err := again.Unpack(m.Pack()); err != nil && !errors.Is(err, ErrExpansion) {
			t.Fatalf("own output: %v", err)
		} else if err == nil && (!bytes.Equal(again.Pack(), m.Pack()) || !slices.EqualFunc(all, slices.Concat(again.Answer, again.Authority, again.Additional), Record.Same)) {
			t.Fatal("a round trip changes the message")
		}
		for _, r := range all {
			_, _ = r.NSEC3()
			_, _, _, _ = r.Target(), r.NextCloser(), r.NSECCovers(r.Name), r.String()
		}
		var theirs dns.Msg
		if theirs.Unpack(b) != nil || len(theirs.Question) == 0 {
			return
		}
		if q := theirs.Question[0]; q.Name != m.Question.Name.String() || q.Qtype != m.Question.Type || theirs.Rcode != m.Rcode ||
			len(theirs.Answer) != len(m.Answer) || (theirs.IsEdns0() != nil) != m.EDNS.Present {
			t.Fatalf("got %+v, miekg/dns has %v", m, &theirs)
		}
		for i, r := range m.Answer {
			h := theirs.Answer[i].Header()
			alias, isAlias := theirs.Answer[i].(*dns.CNAME)
			if h.Name != r.Name.String() || h.Rrtype != r.Type || h.Ttl != r.TTL || isAlias && alias.Target != r.Target().String() {
				t.Fatalf("got %v, miekg/dns has %v", r, theirs.Answer[i])
			}
		}
	})
}

func TestAge(t *testing.T) {
	var m Message
	_ = m.Unpack(packed(t, sample(t)))
	m.EDNS.Present = false
	b := m.Pack()
	Age(b, 100, 5)
	if err := m.Unpack(b); err != nil || m.Answer[0].TTL != 200 || m.Answer[7].TTL != 5 {
		t.Errorf("got %v, %v", m.Answer, err)
	}
}

func TestNames(t *testing.T) {
	ordered := []string{".", "com", "a.com", "z.a.com", "B.com", `b\000.com`, "c.com", `\200.com`, "org"}
	for i, a := range ordered {
		for j, b := range ordered {
			if got := MustName(a).Compare(MustName(b)); got < 0 != (i < j) || got == 0 != (i == j) {
				t.Errorf("%s compared with %s gives %d", a, b, got)
			}
		}
	}
	zone := MustName("Example.com")
	for name, want := range map[string]bool{"a.example.COM": true, "example.com": true, "notexample.com": false, `a\007example.com`: false, "com": false} {
		if MustName(name).Within(zone) != want {
			t.Errorf("%s within %s is not %v", name, zone, want)
		}
	}
	for _, bad := range []string{"", "a..b", strings.Repeat("a", 64), strings.Repeat("abcdefg.", 32)} {
		if name, err := ParseName(bad); err == nil {
			t.Errorf("%q parses as %q", bad, name)
		}
	}
}

func TestSameIgnoresCaseOnlyInNames(t *testing.T) {
	if !record(t, "a. 1 MX 10 Mail.a.").Same(record(t, "A. 2 MX 10 mail.a.")) {
		t.Error("the case of names counts")
	}
	if record(t, "a. 1 TXT x").Same(record(t, "a. 1 TXT X")) || record(t, "a. 1 MX 65 a.").Same(record(t, "a. 1 MX 97 a.")) {
		t.Error("the case of other data does not count")
	}
}

func TestNSEC3HashAgreesWithMiekg(t *testing.T) {
	owner := dns.HashName("a.example.", dns.SHA1, 7, "beef")
	n, ok := record(t, owner+".example. 1 NSEC3 1 0 7 beef "+strings.Repeat("V", 32)+" A").NSEC3()
	hash := n.Hash(MustName("A.example"))
	if !ok || base32.HexEncoding.EncodeToString(hash) != owner || n.Covers(hash) {
		t.Errorf("got %x for %s", hash, owner)
	}
}

func TestPad(t *testing.T) {
	for _, c := range [][3]int{{40, MaxSize, 128}, {124, MaxSize, 128}, {125, MaxSize, 256}, {125, 200, 200}, {125, 127, 125}} {
		if got := c[0] + len(Options(nil).Pad(c[0], 128, c[1])); got != c[2] {
			t.Errorf("%d bytes with a limit of %d pad to %d, want %d", c[0], c[1], got, c[2])
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(AppendFrame(AppendFrame(nil, []byte("one")), nil))
	f.Add([]byte{0, 9, 1})
	f.Fuzz(func(t *testing.T, stream []byte) {
		r, read := iotest.OneByteReader(bytes.NewReader(stream)), []byte{}
		for {
			msg, err := ReadFrame(r, nil, 300)
			if err != nil {
				if !bytes.HasPrefix(stream, read) || errors.Is(err, io.EOF) != (len(read) == len(stream)) {
					t.Fatalf("read %x of %x, then %v", read, stream, err)
				}
				return
			}
			read = AppendFrame(read, msg)
		}
	})
}
