"""Sets up a secured broker: its configuration, its ACLs, and credentials for each client."""
