"""What a placement of devices can learn, and where further ones would help: `check`, `advise`."""
