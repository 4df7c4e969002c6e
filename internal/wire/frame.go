package wire

import (
	"errors"
	"io"
	"slices"
)

// The error codes of DNS over QUIC (RFC 9250 §4.3).
const (
	DoQNoError          = 0
	DoQInternalError    = 1
	DoQProtocolError    = 2
	DoQRequestCancelled = 3
	DoQExcessiveLoad    = 4
)

// AppendFrame appends msg to dst behind the two-byte length that stream
// transports use (RFC 1035 §4.2.2). msg is at most MaxSize long.
func AppendFrame(dst, msg []byte) []byte { return append(put16(dst, uint16(len(msg))), msg...) }

// ErrFrameSize means that a frame announces more bytes than its reader takes.
var ErrFrameSize = errors.New("the message is larger than the limit")

// ReadFrame reads one framed message of at most limit bytes, into buf if that
// is large enough. It returns io.EOF only between frames.
func ReadFrame(r io.Reader, buf []byte, limit int) ([]byte, error) {
	buf = slices.Grow(buf[:0], 2)[:2]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	size := int(get16(buf))
	if size > limit {
		return nil, ErrFrameSize
	}
	buf = slices.Grow(buf[:0], size)[:size]
	if _, err := io.ReadFull(r, buf); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	return buf, nil
}
