"""Waveforms, instruments, recordings and trace analysis."""
