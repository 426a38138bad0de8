# Scheduled reviews on a work pool: what `cspi schedule` serves, run by a worker.
# Copy the deployment for each policy. See docs/schedules.md.
#
#   CSPI_POLICY_FILE=/srv/policies/coupon.toml prefect deploy --prefect-file infra/prefect.yaml --all

name: cspi

# The worker has cspi installed, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "."

deployments:
  - name: policy
    entrypoint: cspi.flows.schedule.scheduled_review
    parameters:
      config: "{{ $CSPI_POLICY_FILE }}" # An absolute path on the worker's machine.
    schedules:
      - cron: "0 6 1 * *" # This counts, and not the cron line in the policy's file.
        timezone: UTC
    concurrency_limit: 1
    work_pool:
      name: cspi
