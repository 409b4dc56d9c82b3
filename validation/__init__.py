"""Monte Carlo studies: the papers' experiments, and the calibration of every test and band."""
