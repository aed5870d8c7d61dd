"""Commits, leases, timers and recovery, shared by every kind of stream."""
