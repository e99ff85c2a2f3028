"""The proof: each node's terms, the verdict on their sums, and the independent check."""
