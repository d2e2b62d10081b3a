# A scenario for any topology with at least three hosts, in any mode: 20 channels of unequal
# popularity, and 40 viewers who change channels every 5 s on average.
version: 1
duration: 15s
workload:
  groups: 20
  members: 40
  popularity: zipf
  stay: 5s
  rate: 10
