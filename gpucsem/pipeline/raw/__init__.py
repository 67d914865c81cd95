"""`ingest scripps` and `ingest mth5`: from raw recordings and logbook tables to a survey."""
