"""Work across receivers: up/down separation and interferometry."""
