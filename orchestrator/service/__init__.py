"""The service: one runner for each feeder, which schedules, runs and stores its cycles."""
