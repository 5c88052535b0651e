"""Why a model does not fit its data.

`coarse` makes a small copy of the scan, in which it is cheap to find what no image can fit. `causes` lists the ways in
which a scanner may differ from its description, each with its derivative. `trials` fits each of them to that
remainder, and `verdict` puts the outcome into words.
"""
