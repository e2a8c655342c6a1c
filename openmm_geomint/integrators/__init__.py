"""The CustomIntegrator subclasses that users hand to a Simulation."""
