"""Users' own tables, in whatever layout they were saved: lists, matrices and tableaus."""
