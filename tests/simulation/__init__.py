"""The real engine on several nodes, in virtual time, under faults drawn from a seed."""
