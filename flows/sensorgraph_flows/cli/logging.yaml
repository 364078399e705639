# For `sensorgraph run`: Prefect's server gets the whole log, and the terminal one line for each stage.
version: 1
disable_existing_loggers: false
formatters:
  plain: {format: "  %(message)s"}
filters:
  progress: {(): sensorgraph_flows.cli.terminal.progress_only}
handlers:
  api: {class: prefect.logging.handlers.APILogHandler}
  terminal: {class: logging.StreamHandler, formatter: plain, filters: [progress]}
loggers:
  prefect: {level: ERROR, handlers: [], propagate: true}
  prefect.extra: {level: INFO, handlers: [api], propagate: false}
  prefect.flow_runs: {level: INFO, handlers: [api, terminal], propagate: false}
  prefect.task_runs: {level: INFO, handlers: [api], propagate: false}
root: {level: ERROR, handlers: []}
