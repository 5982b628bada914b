"""Penalized Newton, the choice of smoothing, and covariances. Private.

From the data upwards:

- `_workers`, `_passes` and `_remote` sum a likelihood over its blocks, on threads or on a cluster.
- `_penalties` and `_coordinates` describe the parameters, and `_objective` evaluates the
  likelihood in them.
- `_newton` maximizes the penalized log-likelihood at fixed smoothing parameters.
- `_criteria` judges smoothing parameters, `_surrogate` approximates that judgement without
  reading the data, and `_smoothing` searches for the best ones. `_barrier` keeps a second search
  from the poles that a criterion has where the log-likelihood is not concave.
- `_estimate` runs one whole fit, `_freedom` counts its degrees of freedom, and `_covariance`
  gives its covariances.
"""
