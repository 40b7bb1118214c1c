"""From geometry and spectra to gains and illuminance. It knows nothing of links."""
