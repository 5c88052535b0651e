"""The scanner fit: how a real scanner differs from its description, and how well that is known.

`terms` names the ways in which it may differ, and `prior` says by how much it usually does. What is known about the
object is *evidence*: all of its images in `known`, or some of its materials in `named`. `fit` weighs the two, and gives
the terms with their covariance. `slabs` fits each detector cell on its own, `blur` measures an outline, and
`registration` finds the channels' poses. `procedures` puts them together.
"""
