"""Messages, reliability, the audit tree and pacing, as state machines: no sockets and no clock."""
