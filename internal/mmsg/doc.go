// Package mmsg moves several datagrams in one system call, on Linux. Elsewhere
// it is empty.
package mmsg
