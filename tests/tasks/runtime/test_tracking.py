from concurrent.futures import ThreadPoolExecutor

import pytest

from cspi.errors import InputError
from cspi.tasks.runtime import experiment_id, mlflow_client


def test_callers_who_want_a_new_experiment_at_once_all_get_the_same_one(servers):
    mlflow_client()
    with ThreadPoolExecutor(4) as pool:
        [only] = set(pool.map(experiment_id, ["wanted by four"] * 4))
    assert mlflow_client().get_experiment(only).name == "wanted by four"


def test_a_deleted_experiment_is_refused_with_the_way_to_restore_it(servers):
    deleted = experiment_id("deleted by mistake")
    mlflow_client().delete_experiment(deleted)
    with pytest.raises(InputError, match=f"was deleted.*restore --experiment-id {deleted}`"):
        experiment_id("deleted by mistake")
