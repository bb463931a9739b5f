"""Many feeders in one service, several services on one database, and their worker processes."""
