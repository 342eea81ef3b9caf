"""The demos, the manual and the benchmarks, at small sizes."""

import json
import re
import runpy
import shutil

import numpy as np
import pytest
from cases import HAS_REALS, compat
from manual import ROOT, TUTORIAL, examples
from tapes import needs_tapes

pytestmark = [pytest.mark.serial, pytest.mark.scripts]
needs_new_dolfinx = pytest.mark.skipif(
    not hasattr(compat.dolfinx.mesh, "EntityMap"), reason="written for DOLFINx 0.10 or later"
)
needs_0_9 = pytest.mark.skipif(
    not hasattr(compat.dolfinx.fem, "compile_form"), reason="written for DOLFINx 0.9 or later"
)

DEMOS = {
    "castle": ["--size", 1024, "--method", "one-cut"],
    "tikhonov": ["--size", 1024],
    "spheres": ["--size", 1000, "--dim", 3, "--mesh", "unstructured"],
    "denoise": ["--size", 2000],
    "mesh_anisotropy": ["--size", 1000],
    "pollutant": ["--size", 1500],
    "sparse_source": ["--size", 1000],
    "heater_schedule": ["--size", 64],
    "heater": ["--size", 800],
    "cantilever": ["--size", 800, "--refinement", 1],
    "initial_temperature": ["--size", 300],
    "permeability": ["--size", 400, "--alpha", 300],
    "inclusion": ["--size", 700],
    "adjoint_script": ["--size", 256],
    "adjoint_initial_value": ["--size", 512],
    "waveform": ["--size", 300, "--steps", 24, "--alpha", 100],
    "resistivity": ["--size", 500, "--electrodes", 10],
}
NEEDS = {"heater": needs_new_dolfinx, "adjoint_script": needs_tapes, "resistivity": needs_0_9}
NEEDS["adjoint_initial_value"] = needs_tapes

# What was put into the demos that print what they found, and how near those small runs come to it.
PLANTED = {"permeability": ([1.5, -1.5, 0], 0.6), "inclusion": ([0.25, 0.25, 0.1], 0.15)}


def test_every_demo_is_run():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        *DEMOS,
        "support",
        "pictures",
        "legacy_castle",
        "microwave",  # With the folder `scattering`, in test_fresnel.py and tests/complex.
        "eit",  # With the folder `tomography`, in test_eit.py.
    }


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=NEEDS.get(name, ())) for name in DEMOS],
)
def test_a_demo_converges_and_draws(launch, folder, name):
    done = launch(ROOT / "demos" / f"{name}.py", *DEMOS[name], "--output", folder, ranks=2)
    assert "Not converged" not in done.stderr
    for picture in ["section", "fit"] if name == "resistivity" else [name]:
        assert (folder / f"{picture}.png").stat().st_size > 5000
    if name == "resistivity":
        assert 0.6 < float(done.stdout.splitlines()[-1].removeprefix("chi2 = ")) < 1.5
        model = np.genfromtxt(folder / "model.csv", delimiter=",", names=True)
        assert model.dtype.names == ("x", "z", "resistivity")
        assert len(np.unique(model[["x", "z"]])) == len(model) and 120 < model["z"].max() < 121
        clay = np.argmin(np.hypot(model["x"] - 5.4, model["z"] - 119.5))
        rock = np.argmin(np.hypot(model["x"] - 11, model["z"] - 117))
        assert model["resistivity"][clay] < 100 < 200 < model["resistivity"][rock]
    assert name != "castle" or "7.6071838" in done.stdout
    if name == "tikhonov":
        misfits, errors = np.float64(re.findall(r"misfit (\S+), error (\S+)%", done.stdout)).T
        assert misfits[1] == pytest.approx(misfits[0], rel=1e-3) and errors[0] < errors[1]
    if name == "adjoint_initial_value":
        assert float(re.search(r"remainder: (\S+)", done.stdout)[1]) > 1.9
        assert float(re.search(r"Error: (\d+)%", done.stdout)[1]) < 25
    if name in PLANTED:
        found = re.search(r"found a[st] \[(.*?)\]", done.stdout)[1].split()
        np.testing.assert_allclose(np.float64(found), PLANTED[name][0], atol=PLANTED[name][1])


def test_the_heater_that_is_only_on_or_off(launch, folder):
    flags = ["--size", 64, "--on-off", "--output", folder]
    done = launch("-W", "error::UserWarning", ROOT / "demos" / "heater_schedule.py", *flags)
    assert "(no better move)" in done.stdout and "Not converged" not in done.stderr
    assert (folder / "heater_on_off.png").stat().st_size > 5000


def test_a_copy_of_the_first_demo_runs_alone(launch, folder):
    copy = shutil.copy(ROOT / "demos" / "castle.py", folder)
    assert "7.6071838" in launch(copy, "--size", 1024, cwd=folder).stdout
    assert (folder / "out" / "castle.png").stat().st_size > 5000


def test_the_permeability_converges_with_far_more_regions_than_wells(launch, folder):
    flags = ["--size", 3000, "--alpha", 5, "--output", folder]
    assert "converged (stationary)" in launch(ROOT / "demos" / "permeability.py", *flags).stdout


def test_denoising_a_picture_that_the_user_names(launch, folder):
    from PIL import Image

    Image.fromarray(np.tile(np.uint8([[0] * 10 + [255] * 20]), (8, 1))).convert("RGB").save(
        folder / "a.png"
    )
    demo = ROOT / "demos" / "denoise.py"
    printed = launch(demo, "--image", folder / "a.png", "--alpha", 1, "--output", folder).stdout
    assert float(re.findall(r"tv +(\S+),", printed)[0]) == pytest.approx(8 * (1 - 1 / 10 - 1 / 20))
    assert "--image" in launch(demo, "--image", folder / "none.png", check=False).stderr


@needs_new_dolfinx
def test_every_example_in_the_readme_and_the_docs(launch, folder):
    code = f"import manual; manual.run_all(real_elements={HAS_REALS})"
    done = launch("-W", "error::RuntimeWarning", "-c", code, cwd=folder)
    assert "Result: converged" in done.stdout


@needs_new_dolfinx
def test_the_tutorial_runs_alone_and_prints_what_it_shows(launch, folder):
    def figures(text):
        """The lines, without the counts, times and last digits that depend on the machine."""
        text = re.sub(r"\d\.\d{10}e\S\d+", lambda number: f"{float(number[0]):.5g}", text)
        return re.sub(r"(after|at most|  work|  time) .*", "", text).splitlines()

    shown = re.findall(r"^```text\n(.*?)^```", TUTORIAL.read_text(), re.DOTALL | re.MULTILINE)
    printed = launch("-c", examples(TUTORIAL), cwd=folder).stdout
    assert figures(printed) == figures("".join(shown))
    assert (folder / "heaters.png").stat().st_size > 5000


def test_the_contents_and_the_sidebar_have_every_page_in_one_order():
    index = (ROOT / "docs" / "index.md").read_text()
    contents = re.findall(r"^\| \[.*?\]\((\w+)\.", index, re.MULTILINE)
    sidebar = "".join(re.findall(r":hidden:\n(.*?)```", index, re.DOTALL)).split()
    pages = [path.stem for path in (ROOT / "docs").iterdir() if path.suffix in (".md", ".rst")]
    assert contents == sidebar
    assert sorted([*contents, "index"]) == sorted(pages)


def test_the_site_builds_without_warnings(launch, folder):
    pytest.importorskip("myst_parser", reason="the site needs the dev extra")
    launch("-m", "sphinx", "-W", "-q", ROOT / "docs", folder)
    assert "discrepancy_principle" in (folder / "api.html").read_text()


@needs_new_dolfinx
def test_the_benchmark_and_its_rivals_agree(launch, folder):
    names = ["castle 16k", "castle 16k clarabel"]
    launch("-m", "benchmarks.run", *names, "--scale", 0.03, "--output", folder, cwd=ROOT)
    ours, theirs = (json.loads((folder / "bench.json").read_text())["runs"][name] for name in names)
    assert theirs["converged"], theirs["status"]
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=3e-8)
    code = (
        "from mpi4py import MPI; from benchmarks.path_following import *; "
        "print(path_following(Experiment('castle', 'unstructured', 2, 500))[1][-1].objective)"
    )
    assert float(launch("-c", code, cwd=ROOT).stdout) == pytest.approx(ours["objective"], rel=0.03)


@needs_new_dolfinx
def test_the_benchmark_compares_a_run_with_an_earlier_one(launch, folder):
    earlier = {"seconds": 1e6, "objective": 1e-6, "iterations": 1000}
    baseline = folder / "old.json"
    baseline.write_text(json.dumps({"scale": 0.03, "runs": {"castle 16k one-cut": earlier}}))
    command = ["-m", "benchmarks.run", "one-cut", "--output", folder, "--baseline", baseline]
    printed = launch(*command, "--scale", 0.03, cwd=ROOT).stdout
    (run,) = json.loads((folder / "bench.json").read_text())["runs"].values()
    assert f"time x0.00, iterations {run['iterations'] - 1000}, J +" in printed
    assert "was run with --scale 0.03" in launch(*command, cwd=ROOT, check=False).stderr


def test_the_benchmark_selects_its_runs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    run = runpy.run_module("benchmarks.run")
    select = run["select"]
    assert set(select([])) < set(select(["all"])) == set(run["RUNS"])
    assert select(["box 52", "xray"]) == ["castle box 52", "xray"]
    with pytest.raises(SystemExit, match="No run's name ends with 'box 53'"):
        select(["xray", "box 53"])


def test_the_benchmark_patches_only_names_that_exist(launch):
    code = "from benchmarks.libraries import *; print(len([f() for f in SWITCHES.values()]))"
    assert int(launch("-c", f"from mpi4py import MPI; {code}", cwd=ROOT).stdout) >= 1
