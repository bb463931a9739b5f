"""Identifiability, probe design and estimation. Nothing here does I/O."""
