"""Minimum toe clearance (MTC) and stride length, and forecasts of the clearance.

`swing` defines the clearance, and holds the base of the two meters. `markers` measures it from a
toe marker, and `imu` estimates it from a foot IMU. `forecast` predicts the next strides' clearance
from the events of either.
"""
