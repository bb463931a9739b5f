"""How the HTTP API and the dashboard bear a long history, a large feeder and a fleet."""
