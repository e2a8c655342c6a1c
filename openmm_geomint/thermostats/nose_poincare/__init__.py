"""The Nose-Poincare thermostat: its step, its links and its reference energy."""
