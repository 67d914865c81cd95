"""Fields of an electric antenna in a whole space and over a layered seabed.

In the layered model, `admittance` climbs through the seabed and `sea` through the water. `tables`
transforms both to distance on the radii of `hankel`, and `wire` sums look-ups along the antenna.
"""
