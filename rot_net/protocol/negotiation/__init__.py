"""The negotiation as state machines with no clock: the election, the rounds, the audit and the confirmation."""
