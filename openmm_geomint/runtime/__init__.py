"""Runs a compiled scheme in a Context. It knows no method by name."""
