"""What the service tells others: the dispatcher's report, events, health, status and metrics."""
