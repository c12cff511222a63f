# A million normal distributions, averaged in the Fisher-Rao metric by GEORCE-FM on two Ray actors.
#
#   georce generate --manifold fisher_gaussian --dim 2 --n 1000000 --to data/demo.zarr
#   georce run configs/demo.yaml
data:
  path: ../data/demo.zarr
manifold:
  name: fisher_gaussian
solver:
  geodesics: georce   # solve for each geodesic, although this manifold has a closed form
cluster:
  executor: ray
  workers: 2
tracking:
  enabled: true       # in runs/mlflow.db; `georce ui` shows it
