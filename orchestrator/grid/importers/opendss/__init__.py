"""OpenDSS scripts: run safely, solved once, and read element by element."""
