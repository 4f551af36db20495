"""Runs the Python in the manual, a page at a time, and checks its links."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import gpssm_torch as gpssm

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CLAIMS = {  # what the text says of the results
    "README.md": lambda page: page.error < 0.05 and 0.8 < page.inside < 0.99,
    "tutorial-plant.md": lambda page: 0.8 < page.inside < 0.99 and page.risk == 1,
    "tutorial-series.md": lambda page: (
        page.model.transform[0] < 1 and page.stock < page.table["sold_q95"][page.summer].sum()
    ),
    "tutorial-population.md": lambda page: (
        page.axes.shares[:2].sum() > 0.9 and max(page.accuracy[:10]) < 0.8 < min(page.accuracy[16:])
    ),
    "physics.md": lambda page: abs(page.model.physics.hardening - 1) < 0.15,
}


def code(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if code(name)])
def test_the_code_runs(name, tmp_path, monkeypatch, request):
    if "GPSSM_DATA" in "".join(code(name)):
        monkeypatch.setenv("GPSSM_DATA", str(request.getfixturevalue("recordings")))
    monkeypatch.chdir(tmp_path)
    y, _, u = gpssm.systems.spring(200)
    pd.DataFrame({"force": u[:, 0], "position": y[:, 0]}).to_csv("plant.csv", index=False)
    bins, units = gpssm.systems.population(600, units=8, state_dim=2).outputs.nonzero()
    pd.DataFrame({"time": 0.1 * bins + 0.05, "unit": units}).to_csv("spikes.csv", index=False)
    namespace = {}
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        for block in code(name):
            exec(block, namespace)
    results = [value for value in namespace.values() if isinstance(value, torch.Tensor)]
    assert namespace and all(np.isfinite(value.detach().numpy()).all() for value in results)
    assert CLAIMS.get(name, lambda _: True)(SimpleNamespace(**namespace))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / (target or name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_method_page_names_code_that_exists():
    places = re.findall(r"`([\w/]+\.py)`(?:: `([\w.]+)`)?", PAGES["method.md"].read_text())
    assert len(places) > 10
    for file, name in places:
        source = (ROOT / ("" if file.startswith("scripts") else "gpssm_torch") / file).read_text()
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".") if part), (file, name)
