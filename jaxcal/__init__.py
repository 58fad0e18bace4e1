"""Joint direction-dependent calibration and imaging for radio interferometers."""
