package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// A kind converts between a TOML value and a T. Decoding into a struct would
// take 5 for five nanoseconds, and could not say what it expected.
type kind[T any] struct {
	parse  func(value any) (T, error)
	format func(T) string // TOML that parse reads back, or "" for an unset value
}

// text is the kind of a string, which reaches parse without outer spaces.
func text[T any](parse func(string) (T, error), format func(T) string) kind[T] {
	return kind[T]{
		parse: func(value any) (zero T, err error) {
			s, ok := value.(string)
			switch s = strings.TrimSpace(s); {
			case !ok:
				return zero, fmt.Errorf("found %s; write a string in quotes", describe(value))
			case strings.ContainsRune(s, unicode.ReplacementChar):
				return zero, fmt.Errorf("%q is in a legacy code page; save the file as UTF-8", s)
			case strings.ContainsFunc(s, unicode.IsControl):
				return zero, fmt.Errorf("%q has a control character; %s", s, backslashAdvice)
			}
			return parse(s)
		},
		format: func(v T) string { return strconv.Quote(format(v)) },
	}
}

const backslashAdvice = `put a path with backslashes in single quotes, as in 'C:\dns\cert.pem'`

func plain[T ~string](s T) string { return string(s) }

// optional is the kind of a string for which "" means none.
func optional(parse func(string) (string, error)) kind[string] {
	return text(func(s string) (string, error) {
		if s == "" {
			return "", nil
		}
		return parse(s)
	}, plain)
}

// pathKind is the kind of a path that starts at dir, or of one of the words.
func pathKind(dir string, words ...string) kind[string] {
	return optional(func(path string) (string, error) {
		switch {
		case slices.Contains(words, path), filepath.IsAbs(path):
			return path, nil
		case strings.HasPrefix(path, "~/"):
			return "", fmt.Errorf("%q starts with ~, which only a shell expands; write the full path", path)
		}
		return filepath.Join(dir, path), nil
	})
}

// choice is the kind of a word, in any letter case, that names one of values.
func choice[T any](name func(T) string, values ...T) kind[T] {
	return kind[T]{
		parse: func(value any) (zero T, err error) {
			word, _ := value.(string)
			var names []string
			for _, v := range values {
				if strings.EqualFold(strings.TrimSpace(word), name(v)) {
					return v, nil
				}
				names = append(names, strconv.Quote(name(v)))
			}
			last := len(names) - 1
			return zero, fmt.Errorf("found %s; use %s or %s", describe(value), strings.Join(names[:last], ", "), names[last])
		},
		format: func(v T) string { return strconv.Quote(name(v)) },
	}
}

func boolean() kind[bool] {
	return kind[bool]{
		parse: func(value any) (bool, error) {
			b, ok := value.(bool)
			if !ok {
				return false, fmt.Errorf("found %s; write true or false, without quotes", describe(value))
			}
			return b, nil
		},
		format: strconv.FormatBool,
	}
}

func integer[T int | uint16](least, most T) kind[T] {
	return kind[T]{
		parse: func(value any) (T, error) {
			n, ok := value.(int64)
			if !ok {
				return 0, fmt.Errorf("found %s; write a whole number, without quotes", describe(value))
			}
			if n < int64(least) || n > int64(most) {
				return 0, fmt.Errorf("%d is out of range; use %d to %d", n, least, most)
			}
			return T(n), nil
		},
		format: func(n T) string { return strconv.Itoa(int(n)) },
	}
}

func duration(least, most time.Duration) kind[time.Duration] {
	return kind[time.Duration]{
		parse: func(value any) (time.Duration, error) {
			// Of the bare numbers only 0 parses, which needs no unit.
			d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(fmt.Sprint(value)), "")))
			if err != nil {
				return 0, fmt.Errorf(`found %s; write a duration in quotes, in ms, s, m or h, such as "50ms" or "1.5h"`, describe(value))
			}
			if d < least || d > most {
				return 0, fmt.Errorf("%s is out of range; use %s to %s", shortDuration(d), shortDuration(least), shortDuration(most))
			}
			return d, nil
		},
		format: func(d time.Duration) string { return strconv.Quote(shortDuration(d)) },
	}
}

// shortDuration writes "24h" where package time writes "24h0m0s".
func shortDuration(d time.Duration) string {
	s := d.String()
	if strings.HasSuffix(s, "m0s") {
		s = strings.TrimSuffix(s, "0s")
	}
	if strings.HasSuffix(s, "h0m") {
		s = strings.TrimSuffix(s, "0m")
	}
	return s
}

// list is the kind of an array, or of a lone element. Only an absent key leaves
// the slice nil.
func list[T any](element kind[T]) kind[[]T] {
	return kind[[]T]{
		parse: func(value any) ([]T, error) {
			parsed := []T{}
			for _, item := range elements(value) {
				v, err := element.parse(item)
				if err != nil {
					return nil, err
				}
				parsed = append(parsed, v)
			}
			return parsed, nil
		},
		format: func(values []T) string {
			if values == nil {
				return ""
			}
			items := make([]string, len(values))
			for i, v := range values {
				items[i] = element.format(v)
			}
			return "[" + strings.Join(items, ", ") + "]"
		},
	}
}

func elements(value any) []any {
	switch value := value.(type) {
	case []any:
		return value
	case []map[string]any:
		items := make([]any, len(value))
		for i, item := range value {
			items[i] = item
		}
		return items
	}
	return []any{value}
}

// checked is k with a further test of each value that it parses.
func checked[T any](k kind[T], check func(T) error) kind[T] {
	return kind[T]{format: k.format, parse: func(value any) (T, error) {
		v, err := k.parse(value)
		if err == nil {
			err = check(v)
		}
		return v, err
	}}
}

// nonEmpty and required are for the keys where taking an empty value for an
// absent one would drop a restriction, as an unset variable in a template can.
func nonEmpty[T any](k kind[[]T]) kind[[]T] {
	return checked(k, func(values []T) error {
		if len(values) == 0 {
			return errors.New("the list is empty; fill it, or remove the key")
		}
		return nil
	})
}

func required(k kind[string]) kind[string] {
	return checked(k, func(s string) error {
		if s == "" {
			return errors.New("the path is empty; name a file, or remove it")
		}
		return nil
	})
}

// omitEmpty is k for a key whose zero value means that it is unset.
func omitEmpty[T comparable](k kind[T]) kind[T] {
	return kind[T]{parse: k.parse, format: func(v T) string {
		var zero T
		if v == zero {
			return ""
		}
		return k.format(v)
	}}
}

// describe names a TOML value in an error.
func describe(value any) string {
	switch value := value.(type) {
	case string:
		return strconv.Quote(value)
	case []any:
		return "a list"
	case map[string]any, []map[string]any:
		return "a table"
	case time.Time:
		return "a date or time"
	}
	return fmt.Sprint(value)
}
