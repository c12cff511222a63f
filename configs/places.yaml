# The population centre of each country, from a table of places. Bring your own table:
#
#   georce run configs/places.yaml --data cities.csv
data:
  path: ../data/cities.csv
  columns: [latitude, longitude]
  weights: population
  group_by: country
  on_invalid: skip    # rows without a position are counted, and listed in skipped.csv
manifold:
  name: sphere
  coords: latlon
