"""Reporters for a Simulation."""
