# A job for an existing cluster:
#
#   georce submit configs/cluster/job.yaml --address http://HEAD:8265
#
# Every location must outlive the job: a URL, or an absolute path that all nodes share.
data:
  path: s3://my-bucket/points.zarr
manifold:
  name: fisher_gaussian
solver:
  geodesics: georce
cluster:
  gpus_per_worker: 0.125  # eight workers feed each free GPU, and those that join later
  wait_seconds: 1800  # queue for GPUs, and sit out the loss of all of them
tracking:
  uri: http://mlflow.example:5000
output:
  dir: s3://my-bucket/runs/gaussians
