"""The `gridprobe` command."""
