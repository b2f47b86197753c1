"""The file formats in which events are written.

`lines` encodes events as JSON Lines, CSV or readable text, `parquet` writes them as a typed table,
and `c3d` adds them to a copy of a C3D trial. Each module can also tell its own files from others,
so that no command writes over a user's data.
"""
