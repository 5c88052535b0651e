"""The evidence of an object of which only some materials are known, by name.

`sketch` makes a small copy of one slice, and `decomposition` gives its images with their slopes by the terms. `regions`
finds the air, the bulk and the features in them, and `targets` says what a named material should read. `features`
decides which features are of which material, and `evidence` puts all of it together.
"""
