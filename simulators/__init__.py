"""Simulated feeders and devices, for demos and hardware-in-the-loop tests."""
