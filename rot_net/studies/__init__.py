"""Many runs, to answer one question."""
