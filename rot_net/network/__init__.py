"""Link faults, the scenario that schedules them, and the ZeroMQ transport."""
