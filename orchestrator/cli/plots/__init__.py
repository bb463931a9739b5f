"""The pictures that `--plot` writes. They need the `plot` extra."""
