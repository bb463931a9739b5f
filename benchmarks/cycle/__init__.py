"""What the numerical steps of a cycle cost."""
