"""Runs our barostat around an integrator that is not ours."""
