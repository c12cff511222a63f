data:
  columns: [lat, lon]
  weights: people
  group_by: country
  on_invalid: skip
  missing: null
  delimiter: null
  decimal: null
  thousands: null
  encoding: null
  header: null
  skip_rows: 0
  comment: null
  total_row: null
  array: null
  absent_chunks: error
  path: ../towns.csv
  cache: null
manifold:
  name: sphere
  coords: latlon
solver:
  method: auto
  geodesics: auto
  statistic: median
  clusters: null
  tol: 1.0e-06
  seed: 0
  init: null
  starts: null
  batch_size: null
  sub_iters: null
  nodes: null
  max_rounds: 200
  precision: float64
cluster:
  executor: auto
  address: null
  workers: null
  gpus_per_worker: auto
  gpu_memory_fraction: null
  wait_seconds: null
  stall_seconds: 60
  storage_wait_seconds: 300.0
  retries: 4
  send_credentials: true
tracking:
  enabled: false
  uri: null
  experiment: georce
output:
  per_point: false
  pga: false
  confidence: null
  dir: ../median-grouped-finish
  report: false
  checkpoint_seconds: 10.0
