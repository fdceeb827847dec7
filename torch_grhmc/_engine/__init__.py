"""Two ways to run the step: as torch operations, or compiled."""
