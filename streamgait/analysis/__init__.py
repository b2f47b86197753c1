"""Derives strides, toe clearance, forecasts, symmetry and variability from a walker's contacts.

Some analyses read one foot's signal: `meters` has their base and the stance force, `clearance` the
toe clearance and stride length, with the features in `toe_cycle`, and `prediction` the phase and
the coming strike. Their events and `notices` go to `analyser`, which runs what needs both feet:
`strides`, `symmetry` against a `baseline`, and the forecasts. `settings` holds the user's choices,
and `summary` sums up a finished recording.
"""
