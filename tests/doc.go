// Package tests runs the built program against real servers and clients:
// Unbound, BIND, Knot, dnsmasq, dnsdist, kdig and glibc.
//
// All traffic stays on loopback or in a network namespace of the test's own. A
// test whose outside program is missing skips, or fails if MQPROXY_TEST_ALL is
// set.
package tests
