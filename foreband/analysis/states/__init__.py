"""The `risk_state` study: risk states from multifractal spectra, and their classifiers."""
