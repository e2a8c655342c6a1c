"""Thermostats, barostats, and how they combine with the particles."""
