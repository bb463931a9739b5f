"""The sections of a campaign file, each with its defaults and its checks."""
