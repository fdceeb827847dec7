"""The result of a run: draws, diagnostics, predictions and files."""
