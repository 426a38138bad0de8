import doctest
import os
import pkgutil
import re
import subprocess
from pathlib import Path

import pytest

import cspi
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from docs.settings_tables import MARKED, TABLES, refreshed
from tests.support.servers import CSPI, user_environment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/choosing.md"])
@pytest.mark.slow
def test_the_python_examples_run(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["decision"].adopted


def test_every_public_name_is_in_the_reference_with_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, *parts = re.split(r"(?m)^::: (\S+)\n", (ROOT / "docs/api.md").read_text())
    entries = dict(zip(parts[::2], parts[1::2], strict=True))
    public = {f"cspi.{name}" for name in cspi.__all__ if name != "plots"}
    assert set(entries) == public | {f"cspi.plots.{name}" for name in cspi.plots.__all__}

    names = {name: getattr(cspi, name) for name in cspi.__all__ if name[0].isupper()}
    for name, below in entries.items():
        texts = [pkgutil.resolve_name(name).__doc__, *re.findall(r"(?s)```pycon\n(.*?)```", below)]
        examples = doctest.DocTestParser().get_doctest("\n\n".join(texts), names, name, None, 0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(examples, clear_globs=False)
        assert attempted, f"{name} has no example"
        assert not failed, name
        names = examples.globs


def assert_prints_what_it_shows(page, script, folder, excerpts):
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=user_environment(PATH=f"{Path(CSPI).parent}{os.pathsep}{os.environ['PATH']}"),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert len(blocks(page, "text")) == excerpts
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in " ".join(done.stdout.split())
    assert Path(re.search(r"/\S+report\.html", done.stdout)[0]).exists()


def test_the_tutorial_runs_and_prints_what_it_shows(servers, tmp_path):
    page = "docs/tutorial.md"
    (tmp_path / "shop.py").write_text(*blocks(page, "python"))
    (tmp_path / "policy.toml").write_text(*blocks(page, "toml"))
    assert_prints_what_it_shows(page, "".join(blocks(page, "sh")), tmp_path, excerpts=4)


def test_the_readme_reviews_a_file_that_exists(servers):
    dry = blocks("README.md", "sh")[1].removeprefix("source .venv/bin/activate\n")
    assert dry.endswith("--method full-band --dry-run\n")
    script = dry + dry.replace("--dry-run", "--policy readme")
    assert_prints_what_it_shows("README.md", script, ROOT, excerpts=1)


def test_the_tables_of_settings_are_current():
    texts = {page.name: page.read_text() for page in PAGES}
    assert [name for name, text in texts.items() if refreshed(text) != text] == [], "run make docs"
    shown = [found[2] for text in texts.values() for found in MARKED.finditer(text)]
    assert sorted(shown) == sorted(TABLES)


def test_the_example_config_is_valid(tmp_path):
    (tmp_path / "policy.toml").write_text(blocks("docs/settings.md", "toml")[0])
    assert Config(read_config_file(tmp_path / "policy.toml")).goal.guardrails


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()
