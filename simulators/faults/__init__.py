"""Faults of devices, feeders, hosts and links, and the scenario files that schedule them."""
