"""The functions that fit each method's model to labelled walks.

`insole`, `markers`, `imu` and `shapelets` fit detectors. `forecast` and `lai2009` fit toe clearance
forecasters, `foot_path` the network that estimates clearance from a foot IMU, and `prediction` the
networks that predict strikes. They share two training loops: `perceptron` for small feed-forward
networks, and `recurrent` for recurrent ones.
"""
