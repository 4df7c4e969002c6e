package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

func TestNewRejectsBadOptions(t *testing.T) {
	for want, o := range map[string]Options{
		"unknown scheme": {Address: "ftp://192.0.2.1"},
		"needs a host":   {Address: ":53"},
		"other than 0":   {Address: "192.0.2.1:0"},
		"port 53":        {Address: "quic://192.0.2.1:53"},
		"bootstrap":      {Address: "tls://dns.example"},
		"not encrypted":  {Address: "192.0.2.1", Pins: [][32]byte{{}}},
	} {
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", o.Address, err, want)
		}
	}
}

func TestConcurrentExchanges(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		u := serve(t, scheme, answering).client()
		equal(t, "ready before any query", u.Ready(), scheme == "udp")
		var clients sync.WaitGroup
		for i := range 3 * serverStreams {
			clients.Go(func() {
				q := query(fmt.Sprintf("n%d.example", i))
				reply, err := u.Exchange(t.Context(), q)
				question := q[wire.HeaderSize : len(q)-wire.OPTSize]
				if err != nil || !bytes.HasPrefix(reply, q[:idSize]) || !bytes.HasSuffix(reply, question) {
					t.Errorf("query %d: got %x, %v", i, reply, err)
				}
			})
		}
		clients.Wait()
		equal(t, "ready", u.Ready(), true)
		equal(t, "verified", u.Verified(), scheme != "udp")
	})
}

func TestCloseFailsPendingCalls(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		s := serve(t, scheme, ignoring)
		u := s.client()
		cancelled, left := send(t, u, query("a.example")), send(t, u, query("b.example"))
		eventually(t, "the queries arrive", func() bool { return len(s.seen()) >= 2 })
		cancelled.Cancel()
		u.Close()
		equal(t, "the cancelled call ended", cancelled.ended(), false)
		equal(t, "the pending call ended", left.ended(), true)
		equal(t, "its error", left.wait().err, ErrClosed)
		equal(t, "a later error", send(t, u, query("c.example")).wait().err, ErrClosed)
		equal(t, "ready", u.Ready(), false)
		left.Cancel()
		Call{}.Cancel()
		u.Reset()
	})
}

type receiverFunc func([]byte, error)

func (f receiverFunc) Receive(reply []byte, err error) { f(reply, err) }

func TestReceiverMayCallBack(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		u := serve(t, scheme, answering).client()
		inner := make(chan pending)
		q := query("a.example")
		u.Send(q, receiverFunc(func([]byte, error) {
			send(t, u, query("b.example")).Cancel()
			u.Reset()
			inner <- send(t, u, query("c.example"))
		}))
		clear(q) // Send has its own copy
		(<-inner).reply()
	})
}

// mismatches are edits after which a reply is not one to the query.
func mismatches() map[string]func(*wire.Message) {
	return map[string]func(*wire.Message){
		"ID":           func(m *wire.Message) { m.ID ^= 1 },
		"QR":           func(m *wire.Message) { m.Flags &^= wire.QR },
		"opcode":       func(m *wire.Message) { m.Opcode = dns.OpcodeNotify },
		"name":         func(m *wire.Message) { m.Question.Name = wire.MustName("other.example") },
		"type":         func(m *wire.Message) { m.Question.Type = dns.TypeMX },
		"class":        func(m *wire.Message) { m.Question.Class = dns.ClassCHAOS },
		"header alone": func(m *wire.Message) { m.Question = wire.Question{} },
	}
}

func TestTheWaitGoesOnPastOddReplies(t *testing.T) {
	each(t, "udp tcp tls", func(t *testing.T, scheme string) {
		u := serve(t, scheme, func(q *seen) {
			for _, edit := range mismatches() {
				q.answer(forged, edit)
			}
			for size := range wire.HeaderSize + 4 {
				q.send(q.reply(forged)[:size])
			}
			q.answer(func(m *wire.Message) { m.Question.Name = wire.MustName("A.EXAMPLE") })
		}).client()
		ask(t, u)
	})
}

func TestAnOddReplyOnItsOwnStreamFailsTheCall(t *testing.T) {
	each(t, "quic https", func(t *testing.T, scheme string) {
		s := serve(t, scheme, answering)
		for what, edit := range mismatches() {
			s.play(func(q *seen) { q.answer(edit) })
			if send(t, s.client(), query("a.example")).wait().err == nil {
				t.Errorf("%s: the reply was believed", what)
			}
		}
	})
}

func TestPadding(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		s := serve(t, scheme, answering)
		u := s.client()
		for _, size := range []int{0, 81, 82, 83, 84, 85, 300} {
			ask(t, u, withOption(20, make([]byte, size)))
			q := s.last()
			_, padded := q.EDNS.Options.Find(wire.OptionPadding)
			equal(t, "padded", padded == 1 && len(q.raw)%paddingBlock == 0, u.encrypted)
			equal(t, "the caller's option", len(q.option(20)), size)
			if u.streams.zeroID {
				equal(t, "ID", q.ID, 0)
			}
		}
	})
}

func TestSomeQueriesAreLeftAlone(t *testing.T) {
	signed := func(m *wire.Message) {
		m.Additional = []wire.Record{{Name: wire.MustName("key"), Type: dns.TypeTSIG, Class: dns.ClassANY, Data: make([]byte, 30)}}
	}
	each(t, "udp tls", func(t *testing.T, scheme string) {
		s := serve(t, scheme, func(q *seen) { q.answer(rcode(dns.RcodeFormatError)) })
		u := patient(s.client())
		for i, edit := range []func(*wire.Message){
			withoutEDNS, signed, withOption(wire.OptionCookie, []byte("12345678")), withOption(wire.OptionPadding, []byte{0}),
		} {
			ask(t, u, edit)
			equal(t, "queries", len(s.seen()), i+1)
			equal(t, "the query", string(s.last().raw[idSize:]), string(query("a.example", edit)[idSize:]))
		}
	})
}

func TestVerbatim(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		s := serve(t, scheme, func(q *seen) {
			q.answer(truncated, rcode(dns.RcodeFormatError), mismatches()["header alone"])
		})
		u := patient(s.client(func(o *Options) { o.Verbatim = true }))
		good := query("a.example")
		for i, q := range [][]byte{good, good[:len(good)-3], good[:wire.HeaderSize]} {
			equal(t, "TC", send(t, u, q).reply().Flags.Has(wire.TC), true)
			equal(t, "queries", len(s.seen()), i+1)
			equal(t, "the query", string(s.last().raw[idSize:]), string(q[idSize:]))
		}
	})
}

func TestMalformedQueriesFailAtOnce(t *testing.T) {
	u := simulate(t, "192.0.2.1", answering).client()
	for _, q := range [][]byte{nil, query("a.example")[:20], make([]byte, wire.MaxSize+1)} {
		if p := send(t, u, q); !p.ended() || p.wait().err == nil {
			t.Errorf("a query of %d bytes was taken", len(q))
		}
	}
}

func TestSendNeverBlocks(t *testing.T) {
	for address, limit := range map[string]int{"udp://192.0.2.1": maxSockets * socketQueries, "tcp://192.0.2.1": maxRequests} {
		synctest.Test(t, func(t *testing.T) {
			u := simulate(t, address, answering).client(func(o *Options) { o.Dial = hang })
			for range limit {
				equal(t, "ended", send(t, u, query("a.example")).ended(), false)
			}
			over := send(t, u, query("a.example"))
			equal(t, "ended past the limit", over.ended(), true)
			equal(t, "error", over.wait().err, ErrBusy)
		})
	}
}

func hang(ctx context.Context, _, _ string) (net.Conn, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestExchangeRetransmits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(t, "192.0.2.1", answering)
		u := s.client()
		must(u.Exchange(t.Context(), query("a.example")))

		s.play(func(*seen) { s.play(answering) })
		start := time.Now()
		must(u.Exchange(t.Context(), query("lost-once.example")))
		equal(t, "repaired at the measured pace", time.Since(start) < 50*time.Millisecond, true)

		s.play(ignoring)
		before := len(s.seen())
		_, err := u.Exchange(t.Context(), query("lost.example"))
		equal(t, "timed out", errors.Is(err, context.DeadlineExceeded), true)
		equal(t, "transmissions", len(s.seen())-before, maxTransmissions)

		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err = u.Exchange(ctx, query("lost.example"))
		equal(t, "cancelled", errors.Is(err, context.Canceled), true)
		time.Sleep(socketLifetime)
		synctest.Wait()
		equal(t, "open sockets", s.open.Load(), 0)
	})
}

// FuzzReply feeds a query and a reply, which gets the right ID, through each
// place that reads them.
func FuzzReply(f *testing.F) {
	q := seen{}
	_ = q.Unpack(query("a.example"))
	f.Add(query("a.example"), q.reply(withOption(wire.OptionCookie, make([]byte, 24))), false)
	f.Add(query("a.example", withOption(20, []byte{0, 28})), q.reply(rcode(dns.RcodeFormatError)), false)
	f.Add(query("a.example", withoutEDNS), q.reply(addresses(1, "192.0.2.1")), true)
	f.Fuzz(func(t *testing.T, query, reply []byte, verbatim bool) {
		_, _ = readFamily(reply)
		_ = checkQUICReply(reply, new(wire.Message), true)
		synctest.Test(t, func(t *testing.T) {
			s := simulate(t, "192.0.2.1", func(q *seen) {
				q.send(append(q.raw[:idSize:idSize], reply[min(idSize, len(reply)):min(len(reply), wire.MaxSize)]...))
			})
			p := send(t, s.client(func(o *Options) { o.Verbatim = verbatim }), query[:min(len(query), 2000)])
			synctest.Wait()
			if n := len(s.seen()); n > 5 {
				t.Errorf("one call made %d queries", n)
			}
			if p.ended() && p.wait().err == nil && !bytes.HasPrefix(p.wait().reply, query[:idSize]) {
				t.Error("the reply lacks the query's ID")
			}
		})
	})
}
