# For `sensorgraph run`: Prefect's server gets the whole log, and the terminal its progress.
version: 1
disable_existing_loggers: false
handlers:
  api: {class: prefect.logging.handlers.APILogHandler}
  terminal: {class: sensorgraph_flows.cli.progress.ProgressHandler}
loggers:
  prefect: {level: ERROR, handlers: [], propagate: true}
  prefect.extra: {level: INFO, handlers: [api], propagate: false}
  prefect.flow_runs: {level: INFO, handlers: [api, terminal], propagate: false}
  prefect.task_runs: {level: INFO, handlers: [api], propagate: false}
root: {level: ERROR, handlers: []}
