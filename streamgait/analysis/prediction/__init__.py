"""Follows each foot's phase within its stride, and forecasts its next strike.

`predictor` gives each foot a tracker. A leg with an IMU or markers is tracked by the recurrent
network in `network`, which sees the swing. Any other foot is tracked by its contacts alone, and
`rhythm` forecasts its strikes from the timing of both feet's last strides.
"""
