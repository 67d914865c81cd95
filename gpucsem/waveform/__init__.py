"""Transmitter waveforms."""

from gpucsem.waveform.series import CATALOGUE, Waveform, named_waveform, strong_harmonics

__all__ = ["CATALOGUE", "Waveform", "named_waveform", "strong_harmonics"]
