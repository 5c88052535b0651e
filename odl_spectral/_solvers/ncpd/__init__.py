"""The non-convex primal-dual algorithm (NCPD) of Chen, Zhang, Xia, Sidky and Pan (2021), called "the paper" here.

`ncpd` checks a user's arguments and runs the `iteration`, which reports to the paper's `metrics`. The default step
sizes come from `norms`.
"""
