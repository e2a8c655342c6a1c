"""Saves and loads runs and integrators, and migrates what earlier releases stored."""
