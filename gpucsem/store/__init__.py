"""Survey and results stores: Zarr v3 at any fsspec URL."""
