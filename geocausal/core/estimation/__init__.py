"""From a specification to estimates with their covariance."""
