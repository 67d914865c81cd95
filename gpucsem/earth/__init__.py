"""Fields of an electric antenna in a whole space and over a layered seabed.

The layered model has four steps: `admittance` climbs through the layers, `tables` adds the sea and
transforms to distance on the radii of `hankel`, and `wire` sums look-ups along the antenna.
"""
