//go:build small

package admin

func page(Report) response {
	return textResponse(statusNotFound, "This is the small build, which has no status page. Run \"mqproxy status\", or get /status.json or /metrics.")
}
