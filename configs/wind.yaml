# A Finsler mean: the point from which travel to the data is quickest in a wind.
#
#   georce generate --manifold fisher_gaussian --dim 2 --n 1000 --to data/wind.zarr
#   georce run configs/wind.yaml
data:
  path: ../data/wind.zarr
manifold:
  name: fisher_gaussian
  wind: {field: paper, speed: 1.5}
  direction: forward
