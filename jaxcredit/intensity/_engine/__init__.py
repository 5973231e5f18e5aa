"""What models are estimated with: the design, the tiled row kernel, the generic estimator and covariances."""
