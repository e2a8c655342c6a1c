"""The barostats, one to a file."""
