"""Spectra to clusters: one EM for every mixture, and the estimators on top of it."""
