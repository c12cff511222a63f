# A Finsler mean: the point from which travel to the data is quickest in a wind.
#
#   georce generate --manifold sphere --dim 2 --n 1000 --to data/wind.zarr
#   georce run configs/wind.yaml
data:
  path: ../data/wind.zarr
manifold:
  name: sphere
  wind: {field: paper, speed: 1.5}
  direction: forward
solver:
  tol: 1e-4
