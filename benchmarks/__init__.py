"""Speed and memory, measured beside the peers. Run `make bench`; docs/performance.md has the results."""
