# ingest -> validate -> prepare -> relate -> train -> score -> calibrate -> evaluate -> register
#
# `configure` writes one settings file for each stage, with just the parameters that it uses and a
# fingerprint of the code that it imports. A stage reruns when that file or its data changes.
stages:
  link:
    cmd: sensorgraph stage link
    outs:
      - .sensorgraph/linked: {cache: false}

  configure:
    cmd: sensorgraph stage configure
    meta: {format: 4}
    params:
      - params.yaml:
    deps:
      - .sensorgraph/linked
      - .sensorgraph/code
      - .sensorgraph/detectors
    outs:
      - .sensorgraph/settings

  ingest:
    foreach: ${assets}
    do:
      cmd: sensorgraph stage ingest ${key}
      deps:
        - .sensorgraph/settings/${key}/ingest.json
        - data/raw/${key}
      outs:
        - data/ingested/${key}

  validate:
    foreach: ${assets}
    do:
      cmd: sensorgraph stage validate ${key}
      deps:
        - .sensorgraph/settings/${key}/validate.json
        - data/ingested/${key}
      outs:
        - data/validated/${key}.json
        - expectations/${key}.json: {cache: false, persist: true}

  prepare:
    foreach: ${assets}
    do:
      cmd: sensorgraph stage prepare ${key}
      deps:
        - .sensorgraph/settings/${key}/prepare.json
        - data/ingested/${key}
        - data/validated/${key}.json
        - data/review/${key}.json
      outs:
        - data/prepared/${key}

  relate:
    foreach: ${assets}
    do:
      cmd: sensorgraph stage relate ${key}
      deps:
        - .sensorgraph/settings/${key}/relate.json
        - data/prepared/${key}
        - data/reference/${key}.json
      outs:
        - data/relations/${key}

  train:
    matrix: &pairs
      asset: ${assets}
      detector: ${detectors}
    cmd: sensorgraph stage train ${item.asset} ${item.detector}
    deps:
      - .sensorgraph/settings/${item.asset}/${item.detector}/train.json
      - data/prepared/${item.asset}/history.parquet
      - data/prepared/${item.asset}/trial
      - data/relations/${item.asset}
    outs:
      - artifacts/${item.asset}/${item.detector}/trained
      - artifacts/${item.asset}/${item.detector}/graph.json
      - artifacts/${item.asset}/${item.detector}/graph.graphml
    plots:
      - artifacts/${item.asset}/${item.detector}/curve.csv: {x: epoch, y: validation_loss}

  score:
    matrix: *pairs
    cmd: sensorgraph stage score ${item.asset} ${item.detector}
    deps:
      - .sensorgraph/settings/${item.asset}/${item.detector}/score.json
      - data/prepared/${item.asset}/history.parquet
      - data/prepared/${item.asset}/trial
      - data/relations/${item.asset}
      - artifacts/${item.asset}/${item.detector}/trained
    outs:
      - artifacts/${item.asset}/${item.detector}/errors.safetensors

  calibrate:
    matrix: *pairs
    cmd: sensorgraph stage calibrate ${item.asset} ${item.detector}
    deps:
      - .sensorgraph/settings/${item.asset}/${item.detector}/calibrate.json
      - data/prepared/${item.asset}/preparation.json
      - data/prepared/${item.asset}/trial
      - data/relations/${item.asset}
      - artifacts/${item.asset}/${item.detector}/trained
      - artifacts/${item.asset}/${item.detector}/errors.safetensors
    outs:
      - artifacts/${item.asset}/${item.detector}/model
      - artifacts/${item.asset}/${item.detector}/trial

  evaluate:
    matrix: *pairs
    cmd: sensorgraph stage evaluate ${item.asset} ${item.detector}
    deps:
      - .sensorgraph/settings/${item.asset}/${item.detector}/evaluate.json
      - data/ingested/${item.asset}
      - data/prepared/${item.asset}
      - artifacts/${item.asset}/${item.detector}/model
      - artifacts/${item.asset}/${item.detector}/trial
    outs:
      - artifacts/${item.asset}/${item.detector}/scores.csv
      - artifacts/${item.asset}/${item.detector}/events.json
      - artifacts/${item.asset}/${item.detector}/selection.json
    metrics:
      - artifacts/${item.asset}/${item.detector}/metrics.json
    plots:
      - artifacts/${item.asset}/${item.detector}/timeline.csv: {x: row, y: score}
      - artifacts/${item.asset}/${item.detector}/precision_recall.csv: {x: recall, y: precision}

  register:
    matrix: *pairs
    cmd: sensorgraph stage register ${item.asset} ${item.detector}
    deps:
      - artifacts/${item.asset}/${item.detector}/model
      - artifacts/${item.asset}/${item.detector}/metrics.json
    outs:
      - artifacts/${item.asset}/${item.detector}/registration.json
