"""The scan file: a TOML file that describes a scan and names the files with its readings.

Start at `reader` and `writer`. The other modules are of three kinds.

The tables and their keys. Where the writer needs them too, a module has both directions:
    `geometry_tables`, `pose_keys`, `response`, `image`, `materials`, `spectrum` and `lists`.

From a ``[[channel]]`` table to a `Channel`:
    `windows` makes one table for each energy window, and `channel_plan` checks it. `channel_arrays` finds the arrays
    that it names, and `layouts` tells what their axes are. `exposure` settles that key, and `alignment` the
    detector's tilt and offset.

From those arrays to `Readings`, whenever some are needed:
    `source` reads them, each as a `detector_array`. `normalisation` turns the values into -ln transmission and judges
    them, and `flats` judges the repeated exposures of the flat and the dark field.
"""
