"""Compute: the rows, their two nearest centers, and sums by label."""
