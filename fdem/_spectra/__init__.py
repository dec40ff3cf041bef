"""Series to spectra: periodograms as probability mass functions."""
