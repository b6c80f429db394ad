"""Certified bounds on the optimal value. docs/bounds.md gives the argument."""
