
from prefect import flow, get_client, task
from prefect.client.schemas.filters import FlowRunFilter
from prefect.runtime import flow_run

from cspi.tasks.runtime import flow_run_url, prefect_session


@task
def double(number):
    return 2 * number


@flow
def doubling():
    for number in range(5):
        double(number)
    return flow_run.id


def test_prefect_holds_every_task_as_completed_when_the_session_ends(servers):
    with prefect_session():
        run_id = doubling()
    with get_client(sync_client=True) as client:
        runs = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [run_id]}))
    assert [run.state_name for run in runs] == ["Completed"] * 5
    ui = servers.prefect_api_url.removesuffix("/api")
    assert flow_run_url(run_id) == f"{ui}/runs/flow-run/{run_id}"
