"""Read channels, impulse responses and spectra. All three get their numbers from `table`."""
