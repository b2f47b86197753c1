"""The detectors for an IMU, or an accelerometer alone.

`detector` holds the default method, and `features` its network's inputs and outputs. `v1` is the
method of release 0.1. Both use `health` to check the signal for wrong units and saturation.
"""
