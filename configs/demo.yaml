# A million points on a curved four-dimensional surface, whose geodesics have no formula. Two Ray
# actors solve mini-batches of them by GEORCE-FM, and MLflow shows the adaptive average as it goes.
#
#   georce generate --manifold euclidean --dim 4 --n 1000000 --to data/surface.zarr
#   georce run configs/demo.yaml
data:
  path: ../data/surface.zarr
manifold:
  name: custom
  embedding: ../examples/surface.py:embed
cluster:
  executor: ray
  workers: 2
tracking:
  enabled: true       # in runs/mlflow.db; `georce ui` shows it
  tags: {example: demo}
