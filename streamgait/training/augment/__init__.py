"""Data augmentation: makes more, and more varied, training signals than were recorded.

`force` models cheap force sensors and single insole pads. `imu` varies an IMU example's pace,
amplitude and sensor. `simulation` computes IMU signals from markers, and of motion without steps.
"""
