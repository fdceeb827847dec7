"""The predictive distribution, its summaries, its scores and its figures."""

from .prediction import Prediction, in_chunks

__all__ = ["Prediction", "in_chunks"]
