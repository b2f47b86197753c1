"""From anybody's columns to the engine's blocks, for files, arrays and wires alike. No I/O.

docs/architecture.md says which module takes which step.
"""
