"""Runs as jobs on a Ray cluster: what is checked, what is shipped, and the Jobs API."""
