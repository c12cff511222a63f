# The mean of covariance matrices, with its confidence region, principal geodesics and outliers.
#
#   georce generate --manifold spd --dim 3 --n 100000 --to data/covariances.zarr
#   georce run configs/covariances.yaml
data:
  path: ../data/covariances.zarr
manifold:
  name: spd
  metric: affine_invariant
output:
  confidence: 0.95
  pga: 3
  per_point: true
  report: true
