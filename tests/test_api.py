"""The promises: public signatures and the command's flags."""

import dataclasses
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import gpssm_torch as gpssm
from gpssm_torch.cli import dispatch, main
from gpssm_torch.cli.commands import MODEL_COMMANDS, TRAINER_COMMANDS
from gpssm_torch.cli.quick import HELP
from gpssm_torch.evaluation import analysis, axes
from gpssm_torch.inference import results
from gpssm_torch.smoothers.program import ProgramPosterior

METHODS = {
    "GPSSM": "smooth filter log_prob advance forecast simulate update save estimates rates linearise summary sessions",
    "Transition": "forward sample_functions sample_prior pyro_model pyro_guide adopt_guide",
    "NaturalStrategy": "statistics set_optimum step add",
    "SpikeTrains": "select bin bin_trials to_frames",
    "ParticleSmoother": "run",
}
CONVERSIONS = ("to_frame", "to_xarray", "to_pynapple")
RESULTS = (
    results.StateEstimate,
    results.Forecast,
    results.Simulation,
    analysis.FixedPoint,
    analysis.LimitCycle,
    axes.LatentAxes,
)


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in bare if p.name != "self"]))


def surface(capsys):
    for name in gpssm.__all__:
        value = getattr(gpssm, name)
        if value is gpssm.FilterState:  # only `advance` makes one
            yield from (f"{name}.{member}" for member in vars(value) if not member.startswith("_"))
            continue
        members = value.__all__ if inspect.ismodule(value) else METHODS.get(name, "").split()
        yield name + ("" if inspect.ismodule(value) else signature(value))
        yield from (f"{name}.{member}{signature(getattr(value, member))}" for member in members)
    for kind in (*RESULTS, ProgramPosterior):
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        yield from (f"{kind.__name__}.{field}" for field in fields)
    for kind in (results.Result, results.TrialResults):
        yield from (f"{kind.__name__}.{name}{signature(getattr(kind, name))}" for name in CONVERSIONS)
    for name, kind in typing.get_type_hints(gpssm.Settings).items():
        choices = re.findall(r"'(\w+)'", " ".join(re.findall(r"Literal\[.*?\]", str(kind))))
        yield from (f"Settings.{name}={choice}" for choice in dict.fromkeys(choices))
    for name in ("fit", *MODEL_COMMANDS):
        with pytest.raises(SystemExit):
            main([name, "--help"])
        flags = re.findall(r"^  (--[\w.]+)", capsys.readouterr().out, re.MULTILINE)
        yield f"gpssm {name} " + " ".join(flag for flag in flags if name == "fit" or not flag.startswith("--data"))


def test_the_public_surface_is_the_pinned_one(capsys):
    """A line of public_api.txt may gain optional arguments and flags. Nothing may leave it."""
    assert list(surface(capsys)) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    members = [*" ".join(METHODS.values()).split(), *gpssm.plots.__all__, *gpssm.systems.__all__]
    names = {*gpssm.__all__, *members, *gpssm.Settings.__dataclass_fields__} - {"forward"}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


@pytest.mark.parametrize("name", TRAINER_COMMANDS | MODEL_COMMANDS)
def test_the_stored_help_is_the_parsers(name, capsys):
    with pytest.raises(SystemExit):
        dispatch(name, ["--help"])
    assert capsys.readouterr().out == (HELP / f"{name}.txt").read_text("utf-8"), "run scripts/store_help.py"


def test_help_and_a_missing_file_need_no_pytorch():
    script = (
        "import sys, contextlib; from gpssm_torch.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['fit', '--help'])\n"
        "assert main(['fit', '--data.path=absent.csv']) == main(['smooth', "
        "'absent']) == 2 and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
