package dnssec

import "time"

// A zone's owner chooses its keys, signatures and NSEC3 parameters, so each has
// a limit. An answer that needs more is bogus, unless a comment says otherwise.
const (
	// maxChecks is the most signature checks for one answer. A cold lookup
	// through five aliases in five zones takes about 25.
	maxChecks = 128
	// maxSetChecks is the most pairs of key and signature tried on one RRset,
	// which keeps colliding key tags cheap (CVE-2023-50387).
	maxSetChecks = 8
	// maxSigners is the most zones that are tried as the signer of one RRset. An
	// honest set names one.
	maxSigners = 3
	// maxKeys is the most records in a DNSKEY or DS set. Two signers in the
	// midst of an algorithm rollover need eight.
	maxKeys = 32
	// maxProofs is the most NSEC or NSEC3 records of one zone that are looked at.
	// A denial needs three.
	maxProofs = 16
	// maxIterations is the highest NSEC3 iteration count that is hashed. A denial
	// with more is insecure, once its signature holds (RFC 9276 §3.2).
	maxIterations = 150
	// maxHashes is the most NSEC3 hashes for one answer (CVE-2023-50868): enough
	// for every ancestor of the longest name.
	maxHashes = 160
	// maxAliases is the most CNAME records that an answer may lead through.
	maxAliases = 32
	// maxLookups is the most names whose DS set is fetched for one answer or one
	// chain. A name in ip6.arpa has 34 labels.
	maxLookups = 64
	// maxAhead is how many labels of one name are looked up at once.
	maxAhead = 16

	// minRSABits is the least that crypto/rsa takes; maxRSABits is the limit of
	// RFC 3110 §2.
	minRSABits, maxRSABits = 1024, 4096

	// maxCacheBytes bounds the cache of zones: some 3,000 signed or 4,000
	// unsigned ones.
	maxCacheBytes = 1 << 20
	// maxZoneTTL is the longest that a zone stays cached, in seconds.
	maxZoneTTL = 24 * 60 * 60
	// maxAnchors is the most records in a trust anchor file.
	maxAnchors = 1000

	// patience is how long a DS answer waits for the types fetched with it. The
	// servers of an unsigned zone may never answer a DNSKEY query.
	patience = 400 * time.Millisecond
)
