"""Events to strides, toe clearance, forecasts, symmetry and variability."""
