"""Optical gains, illuminance and colour, computed from a room's geometry and the LEDs' spectra."""
