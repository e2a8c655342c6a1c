"""What reporters, verification and sweeps read from a run."""
