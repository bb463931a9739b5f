"""Probes that teach the most about the loads while keeping the feeder inside its limits."""
