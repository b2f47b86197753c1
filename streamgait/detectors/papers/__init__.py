"""Detectors that follow published methods. Each module names its paper and its deviations.

`pant2014` works on force and `desai` on markers. `shapelets` is `desai` with a learnt strike time.
"""
