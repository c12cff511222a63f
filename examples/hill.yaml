# Where should people from twelve made-up villages round a hill meet? hill.py defines the ground.
#
#   georce run examples/hill.yaml
#   georce run examples/hill.yaml --set manifold.wind=null     # on a calm day
data:
  path: villages.csv
  columns: [east, north]
  weights: people
manifold:
  name: custom
  embedding: hill.py:surface
  wind: {field: hill.py:breeze, speed: 1.5}
  direction: backward   # travel times run from the villages to the meeting place
output:
  report: true
