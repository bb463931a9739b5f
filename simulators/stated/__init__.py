"""Loads, source and sunlight exactly as a stated campaign describes them."""
