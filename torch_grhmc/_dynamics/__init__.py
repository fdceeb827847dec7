"""The process: one step of the event integrator, for all chains at once."""
