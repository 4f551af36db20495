"""Checked series, clocks, batches and simulated systems.

`intake.as_series` is the way in. It reads values through `arrays` and `frames`, and times through `indexes`.

A *stamp* is a time as the user wrote it, a *step* is the time from one of the model's rows to the next, and a *tick*
is the number of steps since a trial began. `stamps` parses stamps, `time_units` and `counting` count the steps between
them, `ticks` makes a `Clock` of the best count, and `resample` gives the data one row for each tick.
"""
