"""Infers how a sensor's values are to be read: their units, their polarity and the vertical axis.

`inference` passes the samples through one `SignalCheck` (see `base`) for each sensor, and holds
them back while a check is undecided. The checks are in `force`, `imu` and `markers`. `polarity`
decides for `force` whether a reading rises under load, and `gravity` gives an accelerometer's unit.
"""
