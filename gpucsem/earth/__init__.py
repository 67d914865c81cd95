"""Fields of an electric antenna in a whole space and over a layered seabed."""
