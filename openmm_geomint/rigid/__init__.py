"""Turns groups of atoms into rigid bodies, made of constraints and virtual sites."""
