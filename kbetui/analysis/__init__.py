"""What is measured on a Green's function: spectra, checks and errors."""
