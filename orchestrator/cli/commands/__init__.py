"""One module per command. Each imports the numerical stack only once it runs."""
