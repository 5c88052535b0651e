"""The door for ODL objects: spaces, geometries, operators, functionals and the public `Scan`, as shells on arrays."""
