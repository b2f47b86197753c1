"""The data that models are trained and tested on.

`walks` loads a recording with its labels as a `Walk`, and `datasets` lists the public data sets and
loads their walks. `pseudo_labels` labels walks by a model or a rule. `examples` turns walks into
the signals and targets that the IMU network learns from.
"""
