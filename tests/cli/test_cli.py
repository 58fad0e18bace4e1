import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from commands import difference, finish, model, run, start, write_case
from small import field, solved_field, solved_pixels
from visibility_files import column, contents, edit

import jaxcal
from jaxcal.cli.arguments import parse
from jaxcal.simulate import simulate


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    command = write_case(folder)
    before = contents(folder / "obs.ms")
    assert run(*command, "--out", folder / "out", "--h5parm", "--source-list") == 0
    assert contents(folder / "obs.ms") == before
    return folder


@pytest.fixture
def command(solved, tmp_path, monkeypatch):
    """In a folder of its own, with copies of the inputs."""
    shutil.copytree(solved / "obs.ms", tmp_path / "obs.ms")
    shutil.copy(solved / "known.fits", tmp_path)
    monkeypatch.chdir(tmp_path)
    return ["solve", "obs.ms", "--model", "known.fits", "--out", "out"]


def test_the_command_gives_the_librarys_result_and_records_its_choices(solved):
    np.testing.assert_allclose(model(solved / "out"), solved_field().model, atol=1e-5)
    summary = json.loads((solved / "out/summary.json").read_text())
    assert summary["status"] == "converged"
    assert ",,facet000," in (solved / "out/model-sources.txt").read_text()
    assert all(summary["settings"][name] > 0 for name in ("noise", "support", "period", "cycles"))
    assert (summary["settings"]["method"], summary["settings"]["precision"]) == ("fast", "single")
    assert {path.name for path in (solved / "out").iterdir()} == {*summary["files"], "summary.json"}


def test_the_pixel_method_gives_the_librarys_result_and_records_its_choices(command):
    assert run(*command, "--method", "pixel") == 0
    np.testing.assert_allclose(model(Path("out")), solved_pixels().model, atol=3e-4)  # the file rounds the data
    settings = json.loads(Path("out/summary.json").read_text())["settings"]
    assert all(settings[name] > 0 for name in ("noise", "eta", "support", "period", "cycles"))
    # These screens fit over half of the noise of so few data, and rows that they never saw show it.
    (warning,) = json.loads(Path("out/summary.json").read_text())["warnings"]
    assert warning.startswith("The solve overfits")
    assert run("export", "out", "obs.ms", "--out", "out/exported.fits") == 0
    layout = jaxcal.open_visibilities("obs.ms").layout
    for header in map(fits.getheader, ("out/image.fits", "out/exported.fits")):
        assert (header["TELESCOP"], header["MJD-OBS"]) == (layout.telescope, pytest.approx(layout.time[0] / 86400))


def test_a_rearranged_file_gives_the_same_model(solved, command, tmp_path):
    with edit("obs.ms") as table:
        order = np.random.default_rng(0).permutation(len(table))
        names = ["TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "FLAG", "FLAG_ROW", "WEIGHT", "WEIGHT_SPECTRUM"]
        values = {name: table.getcol(name)[order] for name in names}
        values |= {"ANTENNA1": values["ANTENNA2"], "ANTENNA2": values["ANTENNA1"], "UVW": -values["UVW"]}
        values["DATA"] = np.where(values["FLAG"], np.nan, values["DATA"].conj())
        values["WEIGHT_SPECTRUM"] *= 1024
        for name, value in values.items():
            table.putcol(name, value[:, ::-1] if value.ndim == 3 else value)
    with edit("obs.ms/SPECTRAL_WINDOW") as table:
        table.putcol("CHAN_FREQ", table.getcol("CHAN_FREQ")[:, ::-1])
    assert run(*command) == 0
    assert difference(solved / "out", tmp_path / "out") < 1e-9


def test_columns_from_solve_and_from_apply_agree(solved, command):
    assert run(*command, "--write-model", "MODEL_DATA", "--write-residual", "RESIDUAL") == 0
    assert run("apply", solved / "out", "obs.ms", "--write-model", "AGAIN", "--write-corrected", "CORRECTED_DATA") == 0
    data, predicted, residual, again = (
        np.array(column("obs.ms", name)) for name in ("DATA", "MODEL_DATA", "RESIDUAL", "AGAIN")
    )
    np.testing.assert_allclose(again, predicted, atol=1e-6)
    np.testing.assert_allclose(residual, data - predicted, atol=1e-6)
    unflagged = field(flagged=0.0).observation.vis.reshape(-1, 2)
    assert np.linalg.norm(predicted[..., 0] - unflagged) < 2e-3 * np.linalg.norm(unflagged)


def test_outputs_are_kept_unless_overwritten(command, tmp_path, capsys):
    assert run(*command, "--cycles", 2) == 0
    before = contents(tmp_path / "out")
    assert run(*command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run(*command, "--resume") == 0
    assert contents(tmp_path / "out") == before
    assert run(*command, "--overwrite") == 0
    assert contents(tmp_path / "out") != before


def set_card(name, value):
    return lambda: fits.setval("known.fits", name, value=value)


def set_column(name, value):
    def change():
        with edit("obs.ms") as table:
            table.putcol(name, np.full_like(table.getcol(name), value))

    return change


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        (lambda: shutil.rmtree("obs.ms"), "", "obs.ms"),
        (None, "--model missing.fits", "missing.fits"),
        (None, "--data-column NOPE", "NOPE"),
        (None, "--write-model DATA", "DATA"),
        (None, "--support 4", "odd"),
        (None, "--support 999", "from 1 to 21"),
        (None, "--size 100000", "16384"),
        (None, "--method pixel --size 64", "differ from the model"),
        (None, "--method pixel --beam airy", "asks for pixels"),
        (None, "--terms dealy", "dealy"),
        (None, "--stokes IQUV", "four correlations"),
        (None, "--scale 2.5", "unit"),
        (None, "--memory 100MB", "--memory"),
        (None, "--noise nan", "noise"),
        (None, "--method paper --resume", "no checkpoints"),
        (None, "--suport 3", "--suport"),
        (None, "--config missing.toml", "missing.toml"),
        (None, "--rank 1", "together"),
        (None, "--out=", "out is empty"),
        (None, "--model=", "model is empty"),
        (None, "--start nowhere", "nowhere"),
        (None, "--write-weights", "corrected"),
        (set_card("BUNIT", "Jy/beam"), "", "Jy/beam"),
        (set_card("CRVAL2", 10.0), "", "from the phase centre"),
        (set_column("FLAG", True), "", "flagged"),
        (set_column("WEIGHT_SPECTRUM", 0), "", "weight"),
        (set_column("DATA", 0), "", "zero"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, tmp_path, capsys, change, flags, cause):
    if change:
        change()
    assert run(*command, *flags.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_from_toml_and_flags_override_them(tmp_path, encoding):
    lines = ["# mine", "Support = 5", 'memory = "2GB"', "smooth-time = false", "period = 2", 'scale = "1deg"']
    (tmp_path / "a.toml").write_bytes("\r\n".join(lines).encode(encoding))
    given = parse(["solve", "x.ms", "--config", str(tmp_path / "a.toml"), "--period", "3"])
    expected = {"support": 5, "memory": 2e9, "smooth_time": False, "period": 3, "scale": pytest.approx(np.pi / 180)}
    assert given == expected | {"command": "solve", "vis": ["x.ms"]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("support = [3]", "list"),
        ("model = 3", "quotes"),
        ("suport = 3", "suport"),
        ('support = "3"', "int"),
        ("[solve]\nsupport = 3", "table"),
        ("support: 3", "not TOML"),
    ],
)
def test_bad_toml(command, tmp_path, capsys, text, cause):
    (tmp_path / "a.toml").write_text(text)
    assert run(*command, "--config", "a.toml") == 2
    assert cause in capsys.readouterr().err


def test_simulate_info_and_plot(solved, tmp_path, capsys):
    scenario = ["--preset", "field", "--antennas", 5, "--times", 3, "--size", 64, "--faint", 2, "--bright", 2]
    assert run("simulate", "--out", tmp_path, *scenario) == 0
    truth = jaxcal.read_sky(tmp_path / "truth.fits")
    assert np.count_nonzero(truth.image) == 4
    assert jaxcal.read_visibilities(tmp_path / "obs.ms").vis.shape == (3, 10, 4)
    assert run("simulate", "--out", tmp_path, *scenario) == 2
    assert run("info", tmp_path / "obs.ms") == 0
    assert "--scale" in capsys.readouterr().out
    assert run("plot", solved / "out", "--against", "time", "--out", tmp_path / "gains.png") == 0
    assert (tmp_path / "gains.png").read_bytes().startswith(b"\x89PNG")


def test_a_simulated_survey_has_source_lists_and_an_image_of_its_apparent_sky(tmp_path):
    scenario = {"preset": "survey", "antennas": 5, "times": 3, "size": 128, "faint": 4, "bright": 2, "outside": 1}
    flags = [f"--{name}={value}" for name, value in scenario.items()]
    assert run("simulate", "--out", tmp_path, *flags[1:5], "--preset", "field") == 0
    assert run("simulate", "--out", tmp_path, *flags, "--overwrite") == 0
    assert {path.name for path in tmp_path.iterdir()} == {"obs.ms", "known.txt", "truth.txt", "truth.fits"}
    simulation = simulate(**scenario)
    channels = simulation.observation.layout.frequency
    for name, sky in (("known.txt", simulation.known), ("truth.txt", simulation.apparent)):
        sources = jaxcal.read_sky(tmp_path / name).sources
        assert sources.names == sky.sources.names
        np.testing.assert_allclose(sources.flux_at(channels), sky.sources.flux_at(channels), rtol=1e-9)
        np.testing.assert_allclose(sources.dec, sky.sources.dec, atol=1e-10)
    image = jaxcal.read_sky(tmp_path / "truth.fits").image
    assert image.sum() == pytest.approx(simulation.apparent.sources.flux[:-1].sum(), rel=1e-3)


def test_plot_draws_one_term_against_frequency(solved, tmp_path, capsys):
    plot = ["plot", solved / "out", "--against", "frequency", "--out"]
    assert run(*plot, tmp_path / "all.png") == run(*plot, tmp_path / "one.png", "--term", "gain") == 0
    assert (tmp_path / "all.png").read_bytes() != (tmp_path / "one.png").read_bytes()
    assert run(*plot, tmp_path / "none.png", "--term", "leakage") == 2
    assert "no term 'leakage'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "words"), [("converged", "Converged"), ("stalled", "Stalled"), ("max_cycles", "Stopped at the limit")]
)
def test_the_last_line_names_the_status(command, monkeypatch, caplog, status, words):
    result = replace(solved_field(), status=jaxcal.Status(status))
    monkeypatch.setattr(jaxcal, "solve", lambda *_, **__: result)
    with caplog.at_level("INFO", "jaxcal"):
        assert run(*command) == 0
    assert caplog.messages[-1].startswith(f"{words} after {result.settings['cycles']} cycles")


def test_a_diverged_solve_exits_with_3_and_writes_no_column(command, tmp_path, monkeypatch):
    monkeypatch.setattr(jaxcal, "solve", lambda *_, **__: replace(solved_field(), status=jaxcal.Status.DIVERGED))
    before = contents(tmp_path / "obs.ms")
    assert run(*command, "--write-model", "MODEL_DATA") == 3
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "diverged"
    assert contents(tmp_path / "obs.ms") == before


def test_models_add_up_and_a_start_is_passed_only_when_given(solved, command, monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(jaxcal, "solve", lambda _, known, **more: calls.append((known, more)) or solved_field())
    Path("more.txt").write_text("#format: ra_d dec_d i\n10 20 3")
    Path("a.toml").write_text('model = ["more.txt", "known.fits"]\nout = "second"')
    assert run(*command, "--model", "more.txt") == 0
    assert capsys.readouterr().out == jaxcal.verdict.describe(solved_field()) + "\n"
    assert run("solve", "obs.ms", "--config", "a.toml", "--start", solved / "out") == 0
    for known, _ in calls:
        assert (known.sources.flux, known.image.sum()) == (3, field().known.image.sum())
    assert "start" not in calls[0][1]
    np.testing.assert_array_equal(calls[1][1]["start"].model, model(solved / "out"))


def test_an_empty_output_folder_in_a_file_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text('out = ""')
    with pytest.raises(jaxcal.InputError, match="out is empty"):
        parse(["solve", "x.ms", "--config", str(tmp_path / "a.toml")])


def test_corrected_data_can_take_their_own_weights(solved, command):
    before = np.array(column("obs.ms", "WEIGHT_SPECTRUM"))
    assert run("apply", solved / "out", "obs.ms", "--write-corrected", "CORRECTED_DATA", "--write-weights") == 0
    data, corrected, weight = (np.array(column("obs.ms", n)) for n in ("DATA", "CORRECTED_DATA", "WEIGHT_SPECTRUM"))
    assert not np.allclose(weight, before)
    np.testing.assert_allclose(weight * abs(corrected) ** 2, before * abs(data) ** 2, rtol=1e-4)


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("warning", ["", "Look out."])
def test_a_quiet_solve_prints_only_warnings_and_imports_only_what_it_needs(solved, command, warning):
    Path("list.txt").write_text("#format: ra_d dec_d i\n10 20 3")
    code = f"""
import logging, sys, jaxcal, jaxcal.cli
def solve(*_, **__):
    logging.getLogger("jaxcal.solver").info("Working.")
    {warning!r} and logging.getLogger("jaxcal.solver").warning({warning!r})
    return jaxcal.load({str(solved / "out")!r})
def open_visibilities(*_, **__):
    assert not {{"astropy", "matplotlib", "optax", "jaxcal.simulate"}} & set(sys.modules)
jaxcal.solve, jaxcal.open_visibilities = solve, open_visibilities
jaxcal.cli.run()
"""
    found = python(code, "solve", "obs.ms", "--model", "list.txt", "--out", "out", "--quiet")
    assert found == (0, "", warning and f"{warning}\n")


@pytest.mark.parametrize("arguments", ["--help", "--version", "solve --help"])
def test_help_does_not_import_jax(arguments):
    code = "import sys; sys.modules['jax'] = None; from jaxcal.cli import run; run()"
    status, printed, errors = python(code, *arguments.split())
    assert (status, errors) == (0, "")
    assert "jaxcal" in printed


def test_names_and_modules_are_found_on_first_use():
    code = """
import jaxcal
assert "solve" in dir(jaxcal) and not hasattr(jaxcal, "absent")
from jaxcal import *
print(jaxcal.priors.L1.__name__, Sky.__name__, callable(predict))
"""
    assert python(code) == (0, "L1 Sky True\n", "")


def test_a_truncated_entry_of_the_compilation_cache_is_written_again(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    code = """
import jax, jaxcal.cli.commands
jaxcal.cli.commands.demo = lambda _: print(jax.jit(lambda x: x + 1)(1))
jaxcal.cli.run()
"""
    assert python(code, "demo") == (0, "2\n", "")
    (entry,) = tmp_path.glob("*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert python(code, "demo") == (0, "2\n", "")
    assert entry.stat().st_size > 0.9 * size


def test_importing_changes_no_jax_setting():
    prelude = """
import importlib, pkgutil, jax
before = dict(jax.config.values)
import jaxcal
for module in pkgutil.walk_packages(jaxcal.__path__, "jaxcal."):
    module.name.endswith("__main__") or importlib.import_module(module.name)
assert before.items() <= jax.config.values.items()
"""
    assert finish(start("--version", prelude=prelude)) == (0, "")
