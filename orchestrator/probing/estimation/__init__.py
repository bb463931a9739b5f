"""Loads and their error bars from a cycle's readings."""
