"""What people look at: the terminal view, the dashboard, the report and the metrics.

`state` remembers each live walker's recent events, which `terminal` and `dashboard` show.
`prometheus` serves a pipeline's counters. `report` makes an HTML page about a walk with the plots
of `figures`, `study_plots` draws the figure of `streamgait symmetry`, and `inspection` gathers what
`streamgait inspect` shows. `formatting` holds the wording, colours and tables that they share.
"""
