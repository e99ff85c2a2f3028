"""Reading and writing: topologies, tables as people save them, results, traces and service files."""
