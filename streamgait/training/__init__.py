"""Fitting and scoring: the only home of scikit-learn and aeon."""
