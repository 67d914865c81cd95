"""From samples to stacked phasors: windows, screening, calibration and stacks."""
