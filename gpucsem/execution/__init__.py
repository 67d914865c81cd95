"""Units of work on threads, processes, devices and clusters."""
