"""The default detector for the force under one foot.

`detector` holds the method for analog sensors, and works on the running statistics in `features`.
It leaves foot switches to `switch`, and a first contact to `landing`.
"""
