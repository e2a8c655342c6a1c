"""From a propagator to an optimised CustomIntegrator program. Knows no method by name."""
