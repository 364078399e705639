# Every key is described in docs/configuration.md. An unknown key is an error.
format: 1

# fusion, gslad, grelen, fusagnet, stgaan, eh_gam_egan, gdn, pca, mahalanobis, random, or your own "module:Class"
detectors: [$detectors]

train:
  preset: $preset  # quick, cpu or paper
  seed: 0
  device: auto

models: {}  # a detector's own parameters, such as fusagnet: {window: 12}

calibration:
  budget: 0.005  # the share of normal rows that may be under alarm
  false_incidents: 1  # a month
  threshold: auto  # drift, quantile, pot or max

promotion:
  branch: $branch  # runs on other git branches register and promote nothing
  mode: auto  # or manual: a better model waits as `challenger`
  metric: auc_pr
  margin: 0.01

retraining:
  when: changed  # or drift
  adopt_after: null  # such as 7d: learn a lasting change that nobody has answered by then

retention:
  champions: 3  # earlier ones, to roll back to
  versions: 10  # the newest, whatever became of them

# An asset's files are in data/raw/<asset>/. It may override any section, and add read, prepare and graph.
assets:
