"""What people see: the terminal summary, the live page, reports and figures."""
