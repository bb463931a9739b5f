"""The starter campaign that `gridprobe init` writes for a feeder file."""
