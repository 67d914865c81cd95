"""`selftest`: every kernel and stage on the device, against the CPU."""
