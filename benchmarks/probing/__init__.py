"""Benchmarks of `check`, `advise` and `plan`."""
