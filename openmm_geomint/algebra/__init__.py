"""Flows, their combinators, and the statements that they lower to."""
