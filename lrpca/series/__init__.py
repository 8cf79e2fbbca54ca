"""Time series: a regular grid, its periods and its baseline, and then the covariance layers."""
