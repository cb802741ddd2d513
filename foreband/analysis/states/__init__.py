"""Risk states from multifractal spectra, and their classifiers."""
