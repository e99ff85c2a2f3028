"""A central solver for large linear games: Newton's method on the sources' prices."""
