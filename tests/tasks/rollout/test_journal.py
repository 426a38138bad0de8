import json
from urllib.parse import quote

import pytest

from cspi.errors import InputError
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.store import JOURNALS, Journal, moved_on, only_policy
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client
from cspi.tasks.runtime.failures import RefusedError
from tests.support import policies
from tests.support.forks import killed_at_each_step, together
from tests.support.policies import config_of, new_name, new_store, spend
from tests.support.postgres import postgres_cluster
from tests.support.servers import refusing_address


def six_race_for_three_shares():
    """They also race to make the journal."""
    policy = new_name()
    results = together(policies.race_to_spend, [(policy, f"rows {n}") for n in range(6)])
    assert sum(isinstance(result, RefusedError) for result in results) == 3, results
    granted = [result for result in results if not isinstance(result, Exception)]
    # A winner's own count may include later winners, so the journal says who had which share.
    state = Journal(policy).state
    assert sorted(state.looks[spending.look].account.looks for spending in granted) == [1, 2, 3]
    assert all(spending.within_budget and not spending.repeat for spending in granted)
    (account,) = state.accounts.values()
    assert (account.looks, account.spent) == (3, pytest.approx(0.05))


@pytest.mark.slow
def test_no_share_is_spent_twice_on_sqlite():
    new_store()
    six_race_for_three_shares()


def test_no_share_is_spent_twice_over_http(servers):
    six_race_for_three_shares()


@pytest.mark.slow
def test_no_share_is_spent_twice_on_postgresql(monkeypatch):
    with postgres_cluster() as login:
        import psycopg

        for name, value in login.items():
            monkeypatch.setenv(name, value)
        with psycopg.connect(dbname="postgres", autocommit=True) as admin:
            admin.execute("CREATE DATABASE journal")
        address = f"cspi:{quote(login['PGPASSWORD'], safe='')}@127.0.0.1:{login['PGPORT']}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"postgresql+psycopg://{address}/journal")
        mlflow_client().search_experiments()  # Makes the tables.
        six_race_for_three_shares()


def test_equal_looks_at_once_are_charged_once(servers):
    policy = new_name()
    results = together(policies.race_to_spend, [(policy, "the same rows")] * 3)
    assert sorted(result.repeat for result in results) == [False, True, True]
    assert [result.looks for result in results] == [1, 1, 1]


def test_a_writer_that_lost_a_race_decides_again_on_the_new_state(servers):
    policy = new_name()
    slow, seen = Journal(policy), []
    Journal(policy).append(lambda _: events.Approved(by="quick"))
    slow.append(lambda state: seen.append(len(state.history)) or events.Approved(by="slow"))
    assert seen == [0, 1]
    assert [event.by for event in Journal(policy).state.history] == ["quick", "slow"]


def test_a_look_overtaken_as_it_is_written_reports_both_and_stays_in_budget(servers, monkeypatch):
    config, client_class = config_of(new_name()), type(mlflow_client())
    log_param = client_class.log_param

    def overtaken(client, run_id, key, *arguments, **options):
        log_param(client, run_id, key, *arguments, **options)
        if key == "event-000000":
            assert not spend(config, "other rows").within_budget

    monkeypatch.setattr(client_class, "log_param", overtaken)
    first = spend(config)
    assert (first.looks, first.spent, first.within_budget) == (2, pytest.approx(0.1), True)


@pytest.mark.parametrize("rival_is_older", [False, True])
def test_a_rival_between_the_list_and_the_mark_makes_no_second_journal(
    servers, monkeypatch, rival_is_older
):
    policy, client, mark = new_name(), mlflow_client(), Journal._mark

    def overtaken(journal, run, role):
        monkeypatch.setattr(Journal, "_mark", mark)
        start = run.info.start_time + (-1 if rival_is_older else 1)
        client.create_run(experiment_id(JOURNALS), start, {"cspi.journal_of": policy})
        Journal(policy).append(lambda _: events.Approved(by="quick"))
        return mark(journal, run, role)

    monkeypatch.setattr(Journal, "_mark", overtaken)
    Journal(policy).append(lambda _: events.Approved(by="slow"))
    runs = client.search_runs([experiment_id(JOURNALS)], f"tags.`cspi.journal_of` = '{policy}'")
    assert sorted(run.data.params["role"] for run in runs) == ["elected", "void"]
    assert [event.by for event in Journal(policy).state.history] == ["quick", "slow"]


def test_a_kill_while_the_journal_is_made_leaves_one_journal_and_one_look(servers):
    policy = new_name()
    steps = list(killed_at_each_step(spend, config_of(policy)))
    assert {"create_run", "log_param role", "log_param event-000000"} <= set(steps)
    assert [account.looks for account in Journal(policy).state.accounts.values()] == [1]


def test_deleting_the_journal_refunds_nothing(servers):
    policy = new_name()
    spend(config_of(policy))
    mlflow_client().delete_run(Journal(policy).run_id)
    assert spend(config_of(policy, seed=1)).spent == pytest.approx(0.1)


def test_a_half_made_journal_that_was_deleted_blocks_nothing(servers):
    policy, client = new_name(), mlflow_client()
    half_made = client.create_run(experiment_id(JOURNALS), tags={"cspi.journal_of": policy})
    client.delete_run(half_made.info.run_id)
    assert spend(config_of(policy)).looks == 1


@pytest.mark.slow
def test_an_erased_journal_is_missed_and_not_made_anew():
    new_store()
    spend(config_of("erased"))
    client, run_id = mlflow_client(), Journal("erased").run_id
    client.delete_experiment(client.get_experiment_by_name(JOURNALS).experiment_id)
    with pytest.raises(InputError, match="experiments restore"):
        spend(config_of("erased", seed=1))
    client._tracking_client.store._hard_delete_run(run_id)  # What `mlflow gc` does.
    with pytest.raises(InputError, match="was erased"):
        spend(config_of("erased"))


@pytest.mark.slow
def test_reading_makes_no_journal_and_a_lone_policy_needs_no_name():
    new_store()
    assert Journal("unknown").state.history == []
    with pytest.raises(InputError, match="None has been reviewed"):
        only_policy()
    spend(config_of("first"))
    assert only_policy() == "first"
    spend(config_of("second"))
    with pytest.raises(InputError, match="first, second"):
        only_policy()


def test_an_event_of_a_newer_format_is_refused(servers):
    policy = new_name()
    spend(config_of(policy))
    newer = json.dumps({"format": events.FORMAT + 1, "kind": "something new"})
    mlflow_client().log_param(Journal(policy).run_id, "event-000001", newer)
    with pytest.raises(InputError, match="Upgrade cspi"):
        Journal(policy)


LONG = 'A "long" reason, é. ' * 700


def test_an_event_longer_than_a_param_is_read_back_whole(servers):
    policy, event = new_name(), events.Approved(reason=LONG)
    Journal(policy).append(lambda _: event)
    assert Journal(policy).state.history == [event]
    stored = mlflow_client().get_run(Journal(policy).run_id).data.params["event-000000"]
    assert json.loads(stored)["format"] == 2


def test_a_long_event_that_lost_a_race_is_recorded_once_and_unmixed(servers):
    policy = new_name()
    slow = Journal(policy)
    Journal(policy).append(lambda _: events.Approved(reason=LONG.upper()))
    slow.append(lambda _: events.Approved(reason=LONG))
    assert [event.reason for event in Journal(policy).state.history] == [LONG.upper(), LONG]


def test_a_long_event_whose_writer_dies_between_its_parts_never_happened(servers, monkeypatch):
    policy, write = new_name(), Journal._write_once

    def mortal(journal, run_id, key, text):
        if key.startswith("part-") and key.endswith("-1"):
            raise KeyboardInterrupt
        return write(journal, run_id, key, text)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "_write_once", mortal)
        with pytest.raises(KeyboardInterrupt):
            Journal(policy).append(lambda _: events.Approved(reason=LONG))
    assert Journal(policy).state.history == []
    Journal(policy).append(lambda _: events.Approved(reason=LONG))
    assert len(Journal(policy).state.history) == 1


def test_a_journal_knows_when_it_has_changed_and_a_note_is_no_change(servers):
    policy = new_name()
    watcher, writer = Journal(policy), Journal(policy)
    for reason in ("short", LONG):
        assert policy not in moved_on([watcher])
        writer.append(lambda _, reason=reason: events.Approved(reason=reason))
        assert policy in moved_on([watcher])
        assert watcher.read().history[-1].reason == reason
    writer.set_note("drift", "{}")
    assert policy not in moved_on([watcher])
    assert Journal(policy).note("drift") == "{}"


def test_an_mlflow_that_is_down_is_a_fault_that_may_pass(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{refusing_address()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(ServerError, match="could not give the journal"):
        Journal("any")
