# Deployments for a process work pool whose workers can see this folder:
#   prefect work-pool create --type process sensorgraph
#   SENSORGRAPH_WORKSPACE="$PWD" prefect --no-prompt deploy --all
#   prefect worker start --pool sensorgraph
#
# Set no concurrency_limit: Prefect would keep a killed run's slot. A run that finds another at work is skipped.
name: sensorgraph

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $SENSORGRAPH_WORKSPACE }}"

deployments:
  - name: nightly-checkout
    entrypoint: sensorgraph_flows.retraining.retrain
    schedules:
      - cron: "0 2 * * *"
    work_pool:
      name: sensorgraph

  - name: incoming-checkout
    entrypoint: sensorgraph_flows.scoring.score_incoming
    schedules:
      - cron: "*/5 * * * *"
    work_pool:
      name: sensorgraph
