"""Tables of numbers in text files, as tools and spreadsheets write them.

`parser.read_table` finds the `table.Table` in a file: `cells` splits its lines, and `body` tells its rows from titles
and footers. `spectra`, `attenuation`, `lists` and `slabs` then pick the columns that they need.
"""
