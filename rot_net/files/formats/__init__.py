"""Files with a defined format: topologies, results, traces, recorded links and DIMACS."""
