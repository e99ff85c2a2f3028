"""From a user's problem and options to what each service is told."""
