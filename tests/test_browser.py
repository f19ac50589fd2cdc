"""Notebook 06 and its explorer, in JupyterLab in a real browser."""

import contextlib
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from conftest import ROOT
from playwright.sync_api import expect, sync_playwright

from icjm_utils.report.folders import Folders
from scripts.report.execute import write_pairs

pytestmark = pytest.mark.xdist_group("make")  # in turn with those tests, as both start many processes

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def lab(tmp_path):
    """The address of notebook 06 in a JupyterLab on loopback, which serves a copy of the notebooks."""
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks", ignore=shutil.ignore_patterns("*.ipynb"))
    write_pairs(Folders(tmp_path, "smoke", None))
    shutil.copy(ROOT / "Makefile", tmp_path)
    token, runtime = secrets.token_hex(), tmp_path / "jupyter"
    homes = ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    environment = os.environ | dict.fromkeys(homes, str(runtime)) | {"JUPYTER_TOKEN": token}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"]
    options += ["--LabApp.news_url=", "--LabApp.extension_manager=readonly"]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    options += [f"--config={ROOT / 'scripts/jupyter_config.py'}"]
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=environment
    ) as server:
        try:
            about = runtime / f"jpserver-{server.pid}.json"
            while not (about.is_file() and about.read_text().endswith("}")):
                assert server.poll() is None
                time.sleep(0.2)
            yield f"{json.loads(about.read_text())['url']}lab/tree/notebooks/06_schedule.ipynb?token={token}"
        finally:
            for process in [*psutil.Process(server.pid).children(recursive=True), server]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()  # asked to stop, it would wait for a kernel that is starting


@pytest.mark.skipif(not CHROMIUM, reason="It needs Chromium or Chrome on the PATH.")
def test_a_clinician_can_drive_the_explorer_and_no_report_is_written(lab, tmp_path):
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.set_viewport_size({"width": 1400, "height": 12_000})  # JupyterLab draws only the cells in view
        page.goto(lab)
        expect(page.get_by_text("Python 3 (ipykernel) | Idle")).to_be_visible()
        expect(page.locator(".jp-InputPlaceholder").first).to_be_visible()  # the folded set-up
        page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")

        plan = page.locator(".widget-html tr", has_text="Biopsies at years").locator("td")
        expect(plan.last).to_have_text("3, 4, 6, 8, 10")
        before = plan.first.inner_text()
        page.get_by_label("Method").select_option(label="Least cost: follows the level of risk")
        page.get_by_label("PSA density").fill("0.5")
        page.keyboard.press("Enter")
        expect(plan.first).not_to_have_text(before)
        expect(page.locator("img.widget-image")).to_be_visible()

        page.get_by_label("Now (year)").fill("11")
        page.keyboard.press("Enter")
        expect(page.locator(".widget-html", has_text="plans end at year 10")).to_be_visible()
        expect(page.locator("img.widget-image")).to_be_hidden()
    assert not (tmp_path / "reports").exists()


@pytest.mark.skipif(not CHROMIUM, reason="It needs Chromium or Chrome on the PATH.")
def test_a_reports_notebook_opens_read_only(lab, tmp_path):
    (tmp_path / "reports").mkdir()
    executed = shutil.copy(ROOT / "reports/paper/notebooks/00_overview.ipynb", tmp_path / "reports")
    before = os.stat(executed).st_mtime_ns
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.goto(re.sub(r"notebooks/\w+", "reports/00_overview", lab))
        expect(page.get_by_text("notebook is read-only")).to_be_visible(timeout=120_000)
        assert not page.evaluate("window.jupyterapp.shell.currentWidget.context.contentsModel.writable")
    assert os.stat(executed).st_mtime_ns == before
