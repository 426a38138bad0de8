"""The console, in a real browser."""

import pytest
from selenium.webdriver.common.by import By

from cspi.flows.web.access import Access
from cspi.flows.web.tokens import Tokens
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.store import Journal
from tests.support import policies
from tests.support.browser import chromium, set_width
from tests.support.servers import wait_until
from tests.support.web import ask, served_here

MARKUP = '<img src=x onerror="alert(1)"><script>alert(2)</script> `cspi <u>{{7*7}}</u>` &amp;'
NAME = '<u id="x">dana</u>'


class Visit:
    """What a person does on a page. Every page that they reach must fit a phone and be inert."""

    def __init__(self, session):
        self.session = session

    def find(self, selector):
        return self.session.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector="body"):
        return self.find(selector).text

    def click(self, selector):
        script = self.session.execute_script
        script("window.left = true")
        self.find(selector).click()
        wait_until(lambda: script("return !window.left && document.readyState == 'complete'"))
        assert self.session.find_elements(By.CSS_SELECTOR, "script, img, u") == []
        assert script("const e = document.documentElement; return e.scrollWidth <= e.clientWidth")

    def send(self, form, text, button="button"):
        self.find(f"{form} :is(textarea, [type=password])").send_keys(text)
        self.click(f"{form} {button}")


@pytest.fixture
def visit():
    with chromium() as session:
        set_width(session, 360)
        yield Visit(session)
        assert not [line for line in session.get_log("browser") if line["source"] == "security"]


def test_a_person_signs_in_approves_halts_and_rolls_back(trial, visit):
    review = policies.reviewed(trial, rollout={"approvals": 1, "stages": [50, 100]})
    policy, token = review.policy, Tokens().add(NAME, ["approver", "operator"])

    def last_event():
        event = Journal(policy).state.history[-1]
        return type(event), event.by, event.reason

    with served_here(Access("127.0.0.1", require_token=True)) as client:
        client.headers["X-API-Key"] = token
        visit.session.get(str(client.base_url))
        assert policy not in visit.text()
        visit.send("main", "cspi_guess")
        assert "does not open the console" in visit.text()
        visit.send("main", token)
        assert NAME in visit.text("nav")

        visit.click(f"#waiting a[href$='{review.run_id}']")
        assert "risk ≥ 0.5" in visit.text("h1")
        assert f"{review.record.decision.lower_bound:.3f}" in visit.text(".tested")
        visit.session.switch_to.frame(visit.find("iframe"))
        assert "Health checks" in visit.text()
        visit.session.switch_to.default_content()
        visit.send("#gate", MARKUP, "#reject")
        assert last_event() == (events.Rejected, NAME, MARKUP)
        assert "rejected this review" in visit.text("#gate")
        visit.send("#gate", "Read the report.", "#approve")
        assert last_event() == (events.Approved, NAME, "Read the report.")
        assert f"1 of the 1 approvals that the policy requires: {NAME}." in visit.text("#gate")

        policies.start(review)
        visit.click("nav .home")
        assert review.run_id not in visit.session.page_source
        visit.click(f"#policies a[href$='{policy}']")
        assert visit.text("[aria-current]") == "50%"
        visit.send("#halt", MARKUP)
        assert last_event() == (events.Halted, NAME, MARKUP)
        assert f"halt by {NAME}" in visit.text(".notice")
        # A second click must not turn the halt into one that treats everyone.
        assert visit.find("#halt select").get_property("value") == "none"
        assert MARKUP in visit.text("header")
        assert MARKUP in visit.text("#history")
        wait_until(lambda: ask(client, policy).json().get("reason") == "DISABLED")

        visit.send("#rollback", "It does harm.")
        assert "HALTED" in visit.text("#in-service")
        visit.send("#resume", "Mended.")
        assert visit.text("#in-service") == "Treat no one"
        assert [item.event.by for item in Journal(policy).state.withdrawals] == [NAME]
        visit.click("nav button")
        assert visit.text("h1") == "Sign in"
